// The upper row: a run's sequence diagram, its k-space and its meters; and the messages under them.

import { getPicture } from "./api.js";
import { GLOW, paint } from "./colours.js";
import { SequenceDiagram } from "./diagram.js";
import { byId, element } from "./dom.js";
import { milliseconds, reworded, short } from "./units.js";

export function showMessages({ warnings = [], notes = [], error = null }) {
  const line = (className, text, field) => element("p", { className }, reworded(text, field));
  const lines = [...warnings.map((text) => line("", text)), ...notes.map((text) => line("note", text))];
  if (error) lines.unshift(line("error", error.message, error.field));
  const box = byId("messages");
  if (box.textContent !== lines.map((each) => each.textContent).join("")) {
    box.replaceChildren(...lines);
    if (error) box.scrollIntoView({ block: "nearest" });
  }
}

// `activity` says what takes long, and how far it is.
export function showStatus(status, activity = "") {
  Object.assign(byId("status"), { textContent: activity || status, className: status });
}

function protocol({ matrix, coils, te_s: te, tr_s: tr }) {
  const echoTimes = (te.length > 3 ? [te[0], te.at(-1)] : te).map((seconds) => short(seconds * 1e3));
  const facts = [
    matrix.filter((size) => size > 1).join(" × "),
    te.length && `TE ${echoTimes.join(te.length > 3 ? " to " : ", ")} ms`,
    tr && `TR ${short(tr * 1e3)} ms`,
    coils && `${coils} coil${coils > 1 ? "s" : ""}`,
  ];
  return facts.filter(Boolean).join("  ·  ");
}

export class Acquisition {
  constructor() {
    this.diagram = new SequenceDiagram(byId("gradients"));
  }

  begin(run) {
    this.diagram.show(run.diagram);
    byId("no-diagram").hidden = Boolean(run.diagram);
    byId("gradients").hidden = !run.diagram;
    byId("played").textContent = run.name;
    byId("protocol").textContent = protocol(run);
    byId("kspace-axes").textContent = run.volume ? "ky → kz ↓" : run.deep ? "kx → ky ↙ kz ↑" : "kx → ky ↓";
    byId("kspace").width = this.drawn = 0;
  }

  async update({ number, state, readouts, frames }) {
    showStatus(state.status, state.activity);
    byId("clock").textContent = `${state.clock_s.toFixed(2)} s`;
    byId("count").textContent = `${state.images} of ${Math.max(frames, state.images)}`;
    byId("rate").textContent = state.seconds ? `${(state.images / state.seconds).toFixed(1)} /s` : "–";
    byId("latency").textContent = milliseconds(state.latency_ms);
    byId("progress").value = readouts ? state.readouts / readouts : 0;
    this.diagram.tick(state.status === "running" ? state.clock_s : null);
    if (state.readouts === this.drawn && state.status === "running") return;
    this.drawn = state.readouts;
    paint(byId("kspace"), await getPicture(`runs/${number}/kspace`), GLOW);
  }
}
