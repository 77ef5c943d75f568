// Asks the gateway about the chosen settings, one question at a time, and shows the latest answer.
"use strict";

(() => {
  const form = document.getElementById("what-if");
  const test = document.getElementById("test-these");
  const RETRY_MS = 300;
  const PLOT = { left: 46, right: 350, top: 8, bottom: 140 };
  let typed = {};
  let asking = false;

  const speed = () => Number((form.elements.speed.dataset.most ** form.elements.speed.valueAsNumber).toPrecision(3));
  const question = () => ({ style: form.elements.style.value || null, speed: speed(), settings: typed });

  function tell(id, text) {
    Object.assign(document.getElementById(id), { textContent: text ?? "", hidden: !text });
  }

  function send(url, body) {
    const csrf = document.querySelector("meta[name=csrf]").content;
    const headers = { "Content-Type": "application/json", "X-CSRF-Token": csrf };
    return fetch(url, { method: "POST", headers, body: JSON.stringify(body) });
  }

  function shape(svg, name, attributes, text = "") {
    const element = svg.appendChild(document.createElementNS(svg.namespaceURI, name));
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    element.textContent = text;
  }

  function ticks(low, high) {
    const rough = (high - low) / 5;
    const step = [1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(rough))).find((each) => each >= rough);
    const first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => Number(((first + k) * step).toPrecision(3)));
  }

  // Plotly would take longer to draw a bank's two dozen charts than the gateway takes to answer.
  function plot(svg, view, curves) {
    const values = Object.values(curves).flat();
    const low = Math.min(0, ...values);
    const high = Math.max(low + 1e-9, ...values);
    const x = (time) => PLOT.left + (time / view.duration) * (PLOT.right - PLOT.left);
    const y = (value) => PLOT.bottom - ((value - low) / (high - low)) * (PLOT.bottom - PLOT.top);
    svg.replaceChildren();
    for (const value of ticks(low, high)) {
      shape(svg, "line", { x1: PLOT.left, x2: PLOT.right, y1: y(value), y2: y(value) });
      shape(svg, "text", { x: PLOT.left - 5, y: y(value) + 4, "text-anchor": "end" }, value);
    }
    for (const time of ticks(0, view.duration)) {
      shape(svg, "text", { x: x(time), y: 155, "text-anchor": "middle" }, time || `0 ${view.time_unit}`);
    }
    for (const [name, curve] of Object.entries(curves)) {
      shape(svg, "polyline", { class: name, points: curve.map((value, k) => `${x(view.times[k])},${y(value)}`).join(" ") });
    }
  }

  function addRow(body, [label, ...figures]) {
    const row = body.insertRow();
    row.insertCell().append(label);
    for (const figure of figures) Object.assign(row.insertCell(), { className: "number" }).append(figure);
  }

  function showLoop(section, loop, view) {
    const fields = section.querySelector("[data-fields]");
    loop.fields.forEach(({ name, label, running, value }, k) => {
      if (!fields.rows[k]) {
        const input = Object.assign(document.createElement("input"), { type: "number", step: "any", ariaLabel: name });
        input.dataset.setting = name;
        addRow(fields, [label, running, input]);
      }
      fields.rows[k].cells[1].textContent = running;
      if (!(name in typed)) fields.rows[k].querySelector("input").value = value;
    });
    const figures = section.querySelector("[data-figures]");
    figures.replaceChildren();
    for (const row of loop.figures) addRow(figures, row);
    for (const figure of section.querySelectorAll("figure")) {
      const key = `${figure.dataset.kind}_${figure.dataset.signal}`;
      figure.querySelector("span").textContent = loop.captions[figure.dataset.kind];
      plot(figure.querySelector("svg"), view, { before: loop.before[key], after: loop.after?.[key] ?? [] });
    }
  }

  function show(view) {
    form.classList.toggle("outdated", !view.loops);
    tell("margin", view.margin);
    tell("obstacle", view.detail ?? view.obstacle);
    tell("breach", view.warning);
    view.loops?.forEach((loop, i) => showLoop(form.querySelectorAll("[data-loop]")[i], loop, view));
    test.disabled = !view.loops || Boolean(view.obstacle) || !("allowed" in test.dataset);
  }

  async function answerTo(asked) {
    if (Object.values(asked.settings).some(Number.isNaN)) return { detail: "Each setting needs a number." };
    try {
      const response = await send(location.pathname, asked);
      if (response.status === 429) return new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      return await response.json();
    } catch {
      return { detail: "The gateway gave no answer for these settings. Check them, or reload the page." };
    }
  }

  async function ask() {
    document.getElementById("speed-shown").textContent = `× ${speed()}`;
    test.disabled = true;
    if (asking) return;
    asking = form.ariaBusy = true;
    for (let current = false; !current; ) {
      const asked = JSON.stringify(question());
      const view = await answerTo(question());
      current = Boolean(view) && asked === JSON.stringify(question());
      if (view) show(view);
      test.disabled ||= !current;
    }
    asking = form.ariaBusy = false;
  }

  form.addEventListener("input", ({ target }) => {
    typed = target.dataset.setting ? { ...typed, [target.dataset.setting]: target.valueAsNumber } : {};
    if (target.name === "style") form.elements.speed.value = 0;
    ask();
  });
  form.addEventListener("reset", () => {
    typed = {};
    setTimeout(ask);
  });
  form.addEventListener("submit", (event) => event.preventDefault());
  test.addEventListener("click", async () => {
    const request = { unit: form.dataset.unit, test: { session: Number(form.dataset.session), ...question() } };
    test.disabled = true;
    tell("obstacle", "Certifying the way to these settings…");
    try {
      const response = await send("/api/v1/sessions", request);
      const answer = await response.json();
      if (response.ok) return location.assign(`/sessions/${answer.id}`);
      tell("obstacle", `Refused: ${answer.detail}`);
    } catch {
      tell("obstacle", "The gateway did not answer, so it is not known whether the test was planned.");
    }
    test.disabled = false;
  });
  ask();
})();
