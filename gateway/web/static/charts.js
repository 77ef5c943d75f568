// Draws figures, given as JSON by element id, in the page's own quiet style.
"use strict";

function drawFigures(figures) {
  const printed = document.body.classList.contains("report");
  const axis = { gridcolor: "#e3e6e9", linecolor: "#b3bac1", zeroline: false, automargin: true };
  for (const [id, { data, layout }] of Object.entries(figures)) {
    const element = document.getElementById(id);
    if (!element) continue;
    Plotly.react(element, data, {
      xaxis: { ...axis, ...layout.xaxis },
      yaxis: { ...axis, ...layout.yaxis },
      margin: { l: 58, r: 10, t: 26, b: 40 },
      font: { family: "system-ui, sans-serif", size: printed ? 10 : 12, color: "#1d2227" },
      paper_bgcolor: "transparent",
      plot_bgcolor: "white",
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      // Keeps the user's zoom while new samples arrive.
      uirevision: id,
    }, { responsive: !printed, displayModeBar: false });
  }
}

drawFigures(JSON.parse(document.getElementById("figures").textContent));
