// A cooler under a direct-acting PI block: ideal form, band in % of span, reset in minutes.
export const SCAN = 0.05; // seconds
const AUTO = 16;
const PV_SPAN = 200, OP_SPAN = 100;
const GAIN = -2, LAG = 1, DELAY = 0.3, NOISE = 0.02;
const PV_REST = 80, OP_REST = 40;

export const tags = { PV: PV_REST, SP: PV_REST, OP: OP_REST, Mode: AUTO, PB: 250, Tn: 0.015 };

const pipe = Array(Math.round(DELAY / SCAN)).fill(OP_REST);
let temperature = PV_REST, lastError = 0;

export function scan() {
  const target = PV_REST + GAIN * (pipe.shift() - OP_REST);
  temperature += (target - temperature) * (1 - Math.exp(-SCAN / LAG));
  tags.PV = temperature + NOISE * (Math.random() - Math.random());
  const error = (tags.PV - tags.SP) / PV_SPAN;
  if (tags.Mode === AUTO) {
    const move = (100 / tags.PB) * (error - lastError + (error * SCAN) / (60 * tags.Tn));
    tags.OP = Math.min(OP_SPAN, Math.max(0, tags.OP + OP_SPAN * move));
  }
  lastError = error;
  pipe.push(tags.OP);
}
