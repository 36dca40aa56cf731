// Starts scans and follows them. Each poll waits for the last, so a slow page only sees fewer updates.

import { Acquisition, showMessages, showStatus } from "./acquisition.js";
import { get, post, upload } from "./api.js";
import { byId } from "./dom.js";
import { acceptDrops, forUpload, pickFiles, roles } from "./files.js";
import { ReconstructionForm } from "./reconstruction-form.js";
import { SequenceForm } from "./sequence-form.js";
import { Steering } from "./steering.js";
import { recall, store } from "./storage.js";
import { Toolbar } from "./toolbar.js";
import { Viewer } from "./viewer.js";
import { MAGNITUDE, TRUTH } from "./views.js";

const POLL_MS = 60;
const SLOW_POLL_MS = 300;
const HINTS = ["Press Start, or drop a .seq file or raw data here.", "Pick another algorithm and press Compare."];
const NO_TOKEN = "To use files, open the address with the token that scanner-sim console printed.";

class Console {
  constructor(offers) {
    const stored = recall("console");
    const fresh = { instance: offers.instance, typed: {}, chosen: {}, numbers: [] };
    this.memory = stored?.instance === offers.instance ? stored : fresh;
    this.runs = [null, null]; // the scan, and the same data with another algorithm
    Object.assign(this, { running: null, stopAsked: false, busy: true, remarks: [] });
    this.offers = offers;
    this.acquisition = new Acquisition();
    const failed = (error) => showMessages({ error });
    this.steering = new Steering(failed);
    const redraw = () => this.viewers.forEach((viewer) => viewer.draw());
    this.toolbar = new Toolbar(this.memory.chosen, () => this.showImages(), redraw);
    this.viewers = HINTS.map((hint) => new Viewer(offers.downloads, hint, this.toolbar, failed));
    const changed = () => this.offerAlgorithms();
    this.reconstruction = new ReconstructionForm(offers.algorithms, this.memory.typed, changed);
    const browse = async (endings) => this.upload(await forUpload(await pickFiles(endings)));
    this.sequence = new SequenceForm(offers, this.memory.typed, changed, browse);

    byId("server").textContent = offers.server;
    byId("controls").addEventListener("submit", (event) => {
      event.preventDefault();
      this.start(0);
    });
    byId("compare").addEventListener("click", () => this.start(1));
    byId("stop").addEventListener("click", () => this.stop());
    byId("open").addEventListener("click", () => this.open(pickFiles()));
    byId("reset").addEventListener("click", () => this.sequence.reset());
    document.addEventListener("keydown", (event) => event.key === "Escape" && this.stop());
    acceptDrops((files) => this.open(files));
    addEventListener("pagehide", () => store("console", this.memory));
    byId("real-time").checked = this.memory.typed.pace !== "max";
    this.work = this.restore();
  }

  // The form and the results as they were before a reload. A scan that still runs is followed on.
  async restore() {
    await this.sequence.choose(this.memory.typed.preset);
    const describe = (number) => get(`runs/${number}/description`).catch(() => null);
    const kept = await Promise.all(this.memory.numbers.map(describe));
    const { pending } = this.memory;
    for (const [side, run] of kept[0] ? kept.slice(0, pending?.side).entries() : []) {
      if (run) await this.busyWith(() => this.follow(side, run, true));
    }
    if (pending) await this.busyWith(() => this.request(pending));
    this.setBusy(false);
  }

  // Those that suit the form's scan, which Start plays, or the scan on screen, which Compare sends again.
  offerAlgorithms() {
    const [planned, shown] = [this.sequence?.scan, this.memory.shown];
    this.reconstruction.update(this.runs[0] ? [planned, shown] : [planned]);
    byId("start").disabled = this.busy || !this.reconstruction.suits(planned);
    byId("compare").disabled = this.busy || !this.runs[0] || !this.reconstruction.suits(shown);
    byId("start").title = this.reconstruction.suits(planned) ? "Enter" : "This algorithm suits only the scan on screen";
  }

  // Returns the names of those that were uploaded: all, or none.
  async upload(files) {
    const status = byId("status").textContent;
    try {
      const [size, most] = [files.reduce((sum, file) => sum + file.size, 0), this.offers.most_bytes];
      if (files.length && !this.offers.files) throw new Error(NO_TOKEN);
      // A browser sends all of a file before it reads a refusal.
      if (size > most) throw new Error(`The console takes up to ${most / 2 ** 30} GiB; use scanner-sim replay.`);
      showStatus("uploading");
      for (const file of files) this.sequence.setFiles(await upload(file));
      showStatus(status);
      return files.map(({ name }) => name);
    } catch (error) {
      showStatus("refused");
      showMessages({ error });
      return [];
    }
  }

  async open(coming) {
    const files = await coming.then(forUpload).catch((error) => {
      showMessages({ error: new Error(`What was dropped cannot be read: ${error.message}`) });
      return [];
    });
    if (!files.length) return;
    this.stop();
    await this.work;
    if (!(await this.upload(files)).length) return;
    const { main, settings, unused } = roles(files);
    const { choice, files: uploads } = this.sequence;
    if (main && !uploads.includes(main)) return showMessages({ error: new Error(`${main} is needed too`) });
    // A phantom alone goes into the chosen sequence, unless that is raw data.
    const emulated = this.sequence.settings.find("phantom") ? choice.text : choice.default;
    const before = this.memory.typed.phantom;
    this.sequence.choose(main ?? emulated, settings);
    this.start(0, unused.length ? [`Uploaded, but not used in this scan: ${unused.join(", ")}.`] : []);
    // A file that is no phantom must not block the next scan.
    const { error } = await this.work;
    if (!settings.phantom || error?.field !== "phantom") return;
    await this.sequence.choose(this.sequence.choice.text, { phantom: before });
    showMessages({ error, notes: [`To send it as images, pick ${settings.phantom} under “Preset or file”.`] });
  }

  fields() {
    return [...this.sequence.fields(), ...this.reconstruction.fields()];
  }

  start(side, remarks = []) {
    this.stop();
    const scan = async () => {
      showStatus("preparing");
      await this.prepare(this.sequence.loading);
      if (this.stopAsked) throw new Error("the scan was stopped");
      for (const field of this.fields()) field.show("");
      const pace = (this.memory.typed.pace = byId("real-time").checked ? "real" : "max");
      const data = side ? { again: this.runs[0].number } : this.sequence.order();
      const order = { ...data, ...this.reconstruction.order(), pace, ticket: String(Math.random()) };
      return this.request({ side, order, scan: this.sequence.scan, remarks });
    };
    this.work = this.work.then(() => this.busyWith(scan));
  }

  // It is remembered while the scan is being prepared, so that a reloaded page waits for the same one.
  async request(pending) {
    const { side, order, scan, remarks } = (this.memory.pending = pending);
    showStatus("preparing");
    store("console", this.memory);
    // Leaving the page fails the request too, but with no answer.
    const run = await this.prepare(post("runs", order)).catch((error) => {
      if ("field" in error) delete this.memory.pending;
      throw error;
    });
    delete this.memory.pending;
    this.remarks = remarks;
    if (!side) {
      this.memory.shown = scan;
      this.toolbar.reset();
    }
    byId("scene").scrollIntoView({ behavior: "smooth", block: "start" });
    return this.follow(side, run, false);
  }

  // Shows how far the server is with a request that reads or designs a sequence.
  async prepare(request) {
    const show = ({ activity }) => this.preparing && showStatus("preparing", activity);
    const timer = setInterval(() => {
      if (this.stopAsked) this.stop(); // in case the first request overtook the order
      get("preparation").then(show, () => {});
    }, SLOW_POLL_MS);
    this.preparing = true;
    try {
      return await request;
    } finally {
      this.preparing = false;
      clearInterval(timer);
    }
  }

  // `task` gives a run's last state. A refusal is shown beside its field, if the form has that.
  async busyWith(task) {
    this.setBusy(true);
    const state = await task().catch((error) => {
      const stopped = this.stopAsked && !this.running;
      showStatus(stopped ? "stopped" : this.running ? "failed" : "refused");
      return stopped ? {} : { error };
    });
    this.setBusy(false);
    const culprit = this.fields().find(({ name, row }) => name === state.error?.field && !row.hidden);
    showMessages(culprit ? { ...state, error: null } : state);
    culprit?.show(state.error.message, state.error.asTyped);
    return state;
  }

  async follow(side, run, restoring) {
    this.running = run;
    if (this.stopAsked) this.stop();
    this.runs = side ? [this.runs[0], run] : [run, null];
    this.memory.numbers = this.runs.filter(Boolean).map(({ number }) => number);
    store("console", this.memory);
    for (const viewer of this.viewers.slice(side)) viewer.clear();
    this.viewers[side].clear("Waiting for the first image…");
    this.acquisition.begin(run);
    await this.steering.begin(run);
    for (let seen = 0; ; await new Promise((resolve) => setTimeout(resolve, POLL_MS))) {
      const state = (run.state = await get(`runs/${run.number}`));
      state.notes.unshift(...this.remarks);
      const ended = state.status !== "running";
      showMessages({ ...state, error: null });
      if (state.images > seen || ended) {
        // The sliders follow the newest image, but stay at their echo.
        const { contrast, ...newest } = state.latest ?? {};
        this.toolbar.update(this.runs, state.images > seen && this.toolbar.following && !(restoring && ended) ? newest : {});
        await this.showImages();
      }
      await Promise.all([this.acquisition.update(run), this.steering.update(run)]);
      if (ended && !state.images) this.viewers[side].clear("No image.");
      if (ended && state.measuring) this.awaitError(run).catch(() => {});
      if (ended) return state;
      seen = state.images;
    }
  }

  // A stopped scan does not wait for its truth.
  async awaitError(run) {
    while (run.state.measuring) {
      await new Promise((resolve) => setTimeout(resolve, SLOW_POLL_MS));
      run.state = await get(`runs/${run.number}`);
    }
    if (this.runs.includes(run)) await this.showImages();
  }

  // Two runs show the same view. One run shows its magnitude, and beside it the chosen view, a map or the truth.
  async showImages() {
    const [first, second] = this.runs;
    const { view, views } = this.toolbar;
    const usual = views.find(({ title }) => title) ?? views.find((each) => each === TRUTH);
    const companion = view === MAGNITUDE ? usual : view;
    const panels = second ? [[first, view], [second, view]] : [[first, MAGNITUDE], [first, companion]];
    const loads = panels.map(([run, shown], side) => {
      if (!run?.state?.images) return null;
      // Working out the truth would take time from the emulator.
      if (!shown || (shown === TRUTH && run.state.status === "running")) return this.viewers[side].clear(shown && "");
      return this.viewers[side].show(run, shown);
    });
    await Promise.all(loads);
  }

  // A scan whose preparation has just ended is stopped once it runs.
  stop() {
    this.stopAsked = true;
    const target = this.running ? `runs/${this.running.number}` : this.preparing && "preparation";
    if (target) post(`${target}/stop`).catch((error) => showMessages({ error }));
  }

  setBusy(busy) {
    const pressed = document.activeElement;
    Object.assign(this, { running: null, stopAsked: false, busy });
    byId("stop").disabled = !busy;
    this.offerAlgorithms();
    // A disabled button would drop the keyboard's focus.
    if (pressed.disabled) byId(busy ? "stop" : "start").focus({ preventScroll: true });
  }
}

try {
  new Console(await get("form"));
} catch (error) {
  showMessages({ error });
}
