// Draws figures, given as JSON by element id, in the page's own quiet style.
"use strict";

const printed = document.body.classList.contains("report");
const undrawn = new Map();
const inView = new Set();

function draw(element) {
  if (!undrawn.has(element)) return;
  const { data, layout } = undrawn.get(element);
  const axis = { gridcolor: "#e3e6e9", linecolor: "#b3bac1", zeroline: false, automargin: true };
  undrawn.delete(element);
  Plotly.react(element, data, {
    xaxis: { ...axis, ...layout.xaxis },
    yaxis: { ...axis, ...layout.yaxis },
    margin: { l: 58, r: 10, t: 26, b: 40 },
    font: { family: "system-ui, sans-serif", size: printed ? 10 : 12, color: "#1d2227" },
    paper_bgcolor: "transparent",
    plot_bgcolor: "white",
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    // Keeps the user's zoom while new samples arrive.
    uirevision: element.id,
  }, { responsive: !printed, displayModeBar: false });
}

// Drawing takes longer than anything else on the page, so the console draws only what is about to be seen.
const observer = new IntersectionObserver((changes) => {
  for (const { target, isIntersecting } of changes) isIntersecting ? inView.add(target) : inView.delete(target);
  inView.forEach(draw);
}, { rootMargin: "200px" });

function drawFigures(figures) {
  for (const [id, figure] of Object.entries(figures)) {
    const element = document.getElementById(id);
    if (!element) continue;
    undrawn.set(element, figure);
    if (printed || inView.has(element)) draw(element);
    else observer.observe(element);
  }
}

const stored = JSON.parse(document.getElementById("figures").textContent);
// Plotly writes into what it is given, so a figure that is shown twice is copied.
const showIn = (id, name) => drawFigures({ [id]: structuredClone(stored[name]) });
for (const { id, dataset } of document.querySelectorAll("[data-figure]")) showIn(id, dataset.figure);
document.addEventListener("change", ({ target }) => {
  if (!target.dataset.draws) return;
  Plotly.purge(target.dataset.draws);
  showIn(target.dataset.draws, target.value);
});
drawFigures(structuredClone(stored));

let folded = printed ? [...document.querySelectorAll("details")] : [];
const refold = () => folded.forEach((fold) => (fold.open = false));
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((fold) => (fold.open = true));
  [...undrawn.keys()].forEach(draw);
});
addEventListener("afterprint", refold);
refold();
