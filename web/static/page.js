// Everything works without this. It signs in from a link, and keeps an open page true.
const byId = (id) => document.getElementById(id);
const token = byId("token");
function signIn() {
  if (!token || location.hash.length < 20) return;
  token.value = location.hash.slice(1);
  history.replaceState(null, "", location.pathname + location.search);
  token.form.submit();
}
signIn();
addEventListener("hashchange", signIn);

// The form that is being filled in stays as it is, while all around it is renewed.
let held = document.querySelector("form.refused");
addEventListener("input", (event) => { held = event.target.form; });
function renew(old, fresh, kept, twin) {
  if (old === kept) return;
  const within = (parent, form) => [...parent.children].find((child) => child.contains(form));
  const [own, other] = [within(old, kept), within(fresh, twin)];
  if (!own || !other || own.tagName !== other.tagName || (own === kept) !== (other === twin)) {
    twin?.replaceWith(kept);
    return old.replaceChildren(...fresh.childNodes);
  }
  const siblings = [...fresh.childNodes];
  for (const child of [...old.childNodes]) if (child !== own) child.remove();
  own.before(...siblings.slice(0, siblings.indexOf(other)));
  own.after(...siblings.slice(siblings.indexOf(other) + 1));
  renew(own, other, kept, twin);
}

const page = byId("page");
let [loadedAt, triedAt] = [Date.now(), 0];
function show(fetched) {
  const fresh = fetched.getElementById("page");
  for (const each of page.querySelectorAll("details[open]")) fetched.getElementById(each.id)?.setAttribute("open", "");
  const kept = held?.isConnected ? held : document.activeElement?.form;
  const twin = kept?.id ? fetched.getElementById(kept.id) : null;
  Object.assign(page.dataset, fresh.dataset);
  renew(page, fresh, twin && kept, twin);
  page.classList.remove("stale");
  document.title = fetched.title;
}

function markStale() {
  page.classList.add("stale");
  byId("stale").hidden = false;
  document.title = page.dataset.stale;
}

let isFetching = false;
async function refresh() {
  const now = Date.now();
  const overdue = now - loadedAt - 1000 * page.dataset.seconds;
  // A phone that wakes must not show the old price while it waits for the new one.
  if (overdue > 10000) markStale();
  const mayRest = document.hidden && !page.querySelector(".site");
  if (overdue < 0 || isFetching || mayRest || now - triedAt < 15000) return;
  isFetching = true;
  try {
    const answer = await fetch(page.dataset.address, { signal: AbortSignal.timeout(30000) });
    const fetched = new DOMParser().parseFromString(await answer.text(), "text/html");
    if (!answer.ok || !fetched.getElementById("stale")) throw new Error(answer.statusText);
    show(fetched);
    [loadedAt, triedAt] = [now, 0];
  } catch {
    markStale();
    triedAt = now;
  }
  isFetching = false;
}
if (page.dataset.address) {
  setInterval(refresh, 1000);
  document.addEventListener("visibilitychange", refresh);
  addEventListener("pageshow", refresh);
}
