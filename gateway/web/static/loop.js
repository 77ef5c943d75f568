// Keeps a loop's charts fresh. console.js does the text, and says when the gateway does not answer.
"use strict";

const CHARTS_MS = 3000;

async function followLoop() {
  try {
    const response = await fetch(document.getElementById("figures").dataset.source, { signal: AbortSignal.timeout(2 * CHARTS_MS) });
    if (response.ok) drawFigures(await response.json());
  } catch {
    // The stale banner says so.
  }
  setTimeout(followLoop, CHARTS_MS);
}

followLoop();
