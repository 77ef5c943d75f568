// Keeps the page fresh, says when it is not, and sends the buttons' actions to the API.
"use strict";

const REFRESH_MS = 2000;
const STALE_MS = 6000;
const planning = document.getElementById("planning");
const goalRows = [...document.querySelectorAll("[data-goal-of]")];
const goalIn = (row) => row.querySelector("select").value;
let lastAnswer = Date.now();

function say(id, text) {
  const banner = document.getElementById(id);
  banner.textContent = text;
  banner.hidden = !text;
}

function showLocalTimes(root) {
  // The Swedish locale writes dates as ISO 8601 does.
  const zone = new Intl.DateTimeFormat("en-GB", { timeZoneName: "short" });
  for (const element of root.querySelectorAll("time")) {
    const moment = new Date(element.dateTime);
    const name = zone.formatToParts(moment).find((part) => part.type === "timeZoneName").value;
    element.textContent = `${moment.toLocaleString("sv-SE")} ${name}`;
  }
}

async function fetchFresh(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(STALE_MS) });
  if (response.redirected) location.reload();
  if (!response.ok) throw new Error(response.statusText);
  return response;
}

function timeAvailable() {
  const { time, time_unit: unit } = planning.elements;
  return time.value === "" ? null : `${time.valueAsNumber} ${unit.value}`.trim();
}

// Replaces only what differs, so that the stop button keeps the keyboard's focus while the text beside it changes.
function patch(shown, next) {
  const children = [...next.childNodes];
  const alike = shown.childNodes.length === children.length && shown.cloneNode().isEqualNode(next.cloneNode());
  if (alike) children.forEach((child, k) => patch(shown.childNodes[k], child));
  else shown.replaceWith(next);
}

async function refreshParts() {
  let url = document.querySelector("main").dataset.refresh;
  if (url === "self") url = location.href;
  if (planning?.elements.budget.checkValidity()) {
    const { unit, method, budget } = planning.elements;
    const query = new URLSearchParams({ unit: unit.value, method: method.value, budget: budget.value });
    query.set("max_time", timeAvailable() ?? "");
    for (const row of goalRows) query.append("goal", goalIn(row));
    url = `/plan?${query}`;
  }
  const fresh = new DOMParser().parseFromString(await (await fetchFresh(url)).text(), "text/html");
  showLocalTimes(fresh);
  for (const shown of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(shown.id);
    if (!next) continue;
    if (next.dataset.state !== shown.dataset.state) return location.reload();
    // Replacing the stop button between press and release would swallow the click.
    if (!shown.querySelector("button:active")) patch(shown, next);
  }
}

async function refreshTrends() {
  const url = document.getElementById("figures")?.dataset.more;
  if (url) drawFigures(await (await fetchFresh(url)).json());
}

async function keepFresh() {
  try {
    await refreshParts();
    if (document.getElementById("status")?.dataset.state === "running") await refreshTrends();
    lastAnswer = Date.now();
  } catch {
    // The stale banner says so.
  }
  setTimeout(keepFresh, REFRESH_MS);
}

function checkStale() {
  const age = Date.now() - lastAnswer;
  const text = `Stale data: the gateway has not answered for ${Math.round(age / 1000)} s. This page may be out of date.`;
  say("stale", age > STALE_MS ? text : "");
}

async function post(path, body) {
  const csrf = document.querySelector("meta[name=csrf]").content;
  let response;
  try {
    response = await fetch(`/api/v1${path}`, {
      method: "POST",
      headers: { "Content-Type": "application/json", "X-CSRF-Token": csrf },
      body: JSON.stringify(body),
    });
  } catch {
    return say("refusal", "The gateway did not answer, so it is not known whether this was done.");
  }
  const answer = await response.json().catch(() => ({ detail: response.statusText }));
  if (response.ok) location.assign(`/sessions/${answer.id}`);
  else say("refusal", `Refused: ${answer.detail}`);
}

document.addEventListener("click", async ({ target }) => {
  const { post: path, hash, confirm: question, ask } = target.dataset ?? {};
  if (!path || (question && !confirm(question))) return;
  const comment = ask ? prompt(ask) : undefined;
  if (comment === null) return;
  target.disabled = true;
  await post(path, { hash, comment });
  target.disabled = false;
});

function offerWhatApplies() {
  const { weights, weighted } = planning.elements;
  weights.hidden = weights.disabled = !weighted.checked;
  for (const row of goalRows) {
    for (const input of row.querySelectorAll("input")) input.disabled = goalIn(row) !== "averaging";
  }
}

function numbersIn(row) {
  const filled = [...row.querySelectorAll("input:enabled")].filter((input) => input.value !== "");
  return Object.fromEntries(filled.map((input) => [input.dataset.key, input.valueAsNumber]));
}

planning?.addEventListener("change", ({ target }) => {
  offerWhatApplies();
  if (target.name === "unit") location.assign(`/plan?${new URLSearchParams({ unit: target.value })}`);
  else refreshParts().catch(() => {});
});

planning?.addEventListener("submit", (event) => {
  event.preventDefault();
  const { unit, method, style, budget, weighted, fresh, loss, comment } = planning.elements;
  // Any weights at all switch the default aim off.
  const weightRows = weighted.checked ? [...planning.querySelectorAll("[data-weights-of]")] : [];
  post("/sessions", {
    unit: unit.value,
    method: method.value,
    style: style.value,
    budget: budget.valueAsNumber,
    max_time: timeAvailable(),
    fresh: fresh.checked,
    comment: comment.value,
    max_loop_loss: loss.value === "" ? null : loss.valueAsNumber / 100,
    goals: Object.fromEntries(goalRows.map((row) => [row.dataset.goalOf, { goal: goalIn(row), ...numbersIn(row) }])),
    weights: Object.fromEntries(weightRows.map((row) => [row.dataset.weightsOf, numbersIn(row)])),
  });
});

// The browser cannot point at a wrong value inside a closed fold.
planning?.addEventListener("invalid", ({ target }) => target.closest("details")?.setAttribute("open", ""), true);

// Going back restores the form's values only after the script has run.
if (planning) addEventListener("pageshow", offerWhatApplies);
showLocalTimes(document);
if (document.querySelector("main").dataset.refresh) {
  refreshTrends().catch(() => {});
  setTimeout(keepFresh, REFRESH_MS);
  setInterval(checkStale, 1000);
}
