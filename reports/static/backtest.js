// The backtest's report: the choice of policy, and the order of drawing.

function choosePolicy(policy, moment = {}) {
  choice.policy = policy;
  for (const part of document.querySelectorAll("[data-policy]")) part.hidden = Number(part.dataset.policy) !== policy;
  for (const label of document.querySelectorAll(".chosen-policy")) label.textContent = data.policies[policy].name;
  drawCalendars();
  chooseMoment(moment);
  drawBills();
}

start(() => {
  choice.policy = data.featured;
  document.getElementsByName("policy")[data.featured - 1].checked = true;
  choosePolicy(data.featured, worstMoment());
  onToggle("policy", () => choosePolicy(Number(checked("policy"))));
  followCalendarControls();
  if (data.households) findHouseholds(data.households.names, showHousehold);
});
