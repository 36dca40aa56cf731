// Starts scans and follows them. Each poll waits for the last, so a slow page only sees fewer updates.

import { get, getPicture, post } from "./api.js";
import { byId, element, paint } from "./dom.js";
import { Form } from "./form.js";
import { GradientScope } from "./gradients.js";
import { Toolbar } from "./toolbar.js";
import { Viewer, milliseconds } from "./viewer.js";

const POLL_MS = 60;

function showMessages(warnings, error) {
  const lines = warnings.map((warning) => element("p", {}, warning));
  if (error) lines.unshift(element("p", { className: "error" }, error.message));
  const box = byId("messages");
  if (box.textContent !== lines.map((line) => line.textContent).join("")) box.replaceChildren(...lines);
}

function showMeters({ state, readouts, slices, repetitions }) {
  Object.assign(byId("status"), { textContent: state.status, className: state.status });
  byId("clock").textContent = `${state.clock_s.toFixed(2)} s`;
  byId("count").textContent = `${state.images} of ${slices * repetitions}`;
  byId("rate").textContent = state.seconds ? `${(state.images / state.seconds).toFixed(1)} /s` : "–";
  byId("latency").textContent = milliseconds(state.latency_ms);
  byId("progress").value = state.readouts / readouts;
}

class Console {
  constructor(description) {
    const dragged = (right, down) => this.toolbar.drag(right, down);
    const hints = ["Press Start to scan.", "The truth appears here, or a second algorithm to compare."];
    this.form = new Form(description);
    this.scope = new GradientScope(byId("gradients"), byId("cursor-note"));
    this.viewers = hints.map((hint) => new Viewer(description.downloads, hint, dragged));
    this.runs = [null, null]; // the scan, and the same data with another algorithm
    this.running = null;
    this.toolbar = new Toolbar(
      () => this.showImages(),
      (width, level) => this.viewers.forEach((viewer) => viewer.setWindow(width, level)),
    );
    byId("server").textContent = description.server;
    byId("controls").addEventListener("submit", (event) => {
      event.preventDefault();
      this.scan(0, {});
    });
    byId("compare").addEventListener("click", () => this.scan(1, { again: this.runs[0].number }));
    byId("stop").addEventListener("click", () => this.stop());
    document.addEventListener("keydown", (event) => event.key === "Escape" && this.stop());
  }

  async scan(side, options) {
    this.setBusy(true);
    let [warnings, error] = [[], null];
    try {
      const pace = byId("real-time").checked ? "real" : "max";
      const run = (this.running = await post("runs", { ...this.form.order(), pace, ...options }));
      this.runs = side ? [this.runs[0], run] : [run, null];
      for (const viewer of this.viewers.slice(side)) viewer.clear();
      this.viewers[side].clear("Waiting for the first image…");
      this.scope.show(run.diagram);
      this.toolbar.setRange(run);
      await this.follow(run);
      ({ warnings, error } = run.state);
      if (!run.state.images) this.viewers[side].clear("No image.");
    } catch (failure) {
      error = failure;
    }
    this.scope.tick(null);
    this.setBusy(false);
    showMessages(warnings, error && !this.form.refuse(error) ? error : null);
  }

  async follow(run) {
    let seen = { readouts: 0, images: 0 };
    do {
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      const state = (run.state = await get(`runs/${run.number}`));
      showMeters(run);
      showMessages(state.warnings);
      this.scope.tick(state.clock_s);
      if (state.readouts > seen.readouts) {
        const kspace = await getPicture(`runs/${run.number}/kspace`);
        paint(byId("kspace"), kspace, (level) => [210 * level ** 2, 300 * level, 275 * level]);
      }
      if (state.images > seen.images) this.toolbar.moveTo(state.latest);
      if (state.images > seen.images || state.status !== "running") await this.showImages();
      seen = state;
    } while (run.state.status === "running");
  }

  async showImages() {
    const selection = this.toolbar.selection;
    const loads = this.runs.map((run, side) => {
      if (!run?.state?.images) return null;
      this.viewers[side].describe(run);
      return this.viewers[side].load(run, selection);
    });
    // The truth waits for the scan's end, since working it out would take time from the emulator.
    const [first, second] = this.runs;
    if (!second && first?.state?.images && first.state.status !== "running") {
      if (selection.view === "magnitude") {
        this.viewers[1].describeTruth();
        loads.push(this.viewers[1].load(first, { ...selection, view: "truth" }));
      } else {
        this.viewers[1].clear("Pick another algorithm and press Compare.");
      }
    }
    await Promise.all(loads);
  }

  stop() {
    if (this.running) post(`runs/${this.running.number}/stop`).catch((error) => showMessages([], error));
  }

  setBusy(busy) {
    const pressed = document.activeElement;
    if (!busy) this.running = null;
    byId("start").disabled = busy;
    byId("stop").disabled = !busy;
    byId("compare").disabled = busy || !this.runs[0];
    // A disabled button would drop the keyboard's focus.
    if (pressed.disabled) byId(busy ? "stop" : "start").focus();
  }
}

try {
  new Console(await get("form"));
} catch (error) {
  byId("start").disabled = true;
  showMessages([], error);
}
