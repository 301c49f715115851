// Everything works without this. It signs in from a link, and keeps an open page fresh.
const token = document.getElementById("token");
function signIn() {
  if (!token || location.hash.length < 20) return;
  token.value = location.hash.slice(1);
  history.replaceState(null, "", location.pathname);
  token.form.submit();
}
signIn();
addEventListener("hashchange", signIn);

let loaded = Date.now();
addEventListener("input", () => { loaded = Infinity; });
function refresh() {
  const isOld = "fresh" in document.body.dataset && Date.now() - loaded > 120000;
  if (!isOld || document.hidden || document.querySelector("details[open]")) return;
  // On a poor connection, an old page is better than the browser's error.
  fetch("/health").then((answer) => answer.ok && location.reload(), () => {});
}
setInterval(refresh, 20000);
document.addEventListener("visibilitychange", refresh);
