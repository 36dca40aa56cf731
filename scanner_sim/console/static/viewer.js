// One image panel: a run's picture with its figures, downloads and command line.

import { getPicture } from "./api.js";
import { byId, element, paint } from "./dom.js";

const grey = (level) => [255 * level, 255 * level, 255 * level];
// Cyclic, so that −π and π look alike.
const wheel = (level) => [0, 1, 2].map((channel) => 140 + 100 * Math.cos(2 * Math.PI * (level + channel / 3)));
const heat = (level) => [510 * level, 380 * level - 110, 700 * level - 480];
const COLOURS = { magnitude: grey, truth: grey, phase: wheel, error: heat };

export const milliseconds = (value) => (value === null ? "–" : `${value.toFixed(value < 100 ? 1 : 0)} ms`);

export class Viewer {
  // `dragged` is told of horizontal and vertical movement, in widths of the panel.
  constructor(downloads, hint, dragged) {
    const panel = byId("viewer").content.firstElementChild.cloneNode(true);
    const [title, figures, canvas, text, actions, copy] = ["b", ".figures", "canvas", "p", ".actions", "button"].map(
      (selector) => panel.querySelector(selector),
    );
    const links = downloads.map((ending) => element("a", { download: "" }, ending));
    Object.assign(this, { title, figures, canvas, text, actions, copy, links, hint, requests: 0 });
    panel.querySelector(".downloads").append(...links);
    byId("viewers").append(panel);
    copy.addEventListener("click", () => this.copyCommand());
    canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
    canvas.addEventListener("pointermove", ({ pointerId, movementX, movementY }) => {
      if (canvas.hasPointerCapture(pointerId)) dragged(movementX / canvas.clientWidth, movementY / canvas.clientWidth);
    });
    this.clear();
  }

  clear(message = this.hint) {
    this.requests += 1;
    this.title.textContent = this.figures.textContent = "";
    this.actions.hidden = true;
    this.say(message);
  }

  say(message) {
    this.picture = null;
    this.canvas.hidden = true;
    this.text.textContent = message;
  }

  describe({ number, command, state }) {
    const { algorithm, nrmse, compute_ms: compute, seconds, status, images } = state;
    const figures = [
      typeof nrmse === "number" && `NRMSE ${nrmse.toFixed(4)}`,
      // An MRD server does not say how long a frame took.
      compute === null ? `${seconds.toFixed(2)} s in all` : `${milliseconds(compute)} a frame`,
    ];
    this.title.textContent = algorithm;
    this.figures.textContent = figures.filter(Boolean).join("  ·  ");
    this.actions.hidden = status === "running" || !images;
    this.copy.title = command;
    for (const link of this.links) link.href = `api/runs/${number}/download.${link.textContent}`;
  }

  describeTruth() {
    this.title.textContent = "truth";
    this.figures.textContent = "fully sampled, free of noise";
    this.actions.hidden = true;
  }

  // Of several loads under way, only the last is shown.
  async load(run, query) {
    const request = ++this.requests;
    try {
      const picture = await getPicture(`runs/${run.number}/image?${new URLSearchParams(query)}`);
      if (request !== this.requests) return;
      this.picture = { ...picture, view: query.view, aspect: run.fov_m[1] / run.fov_m[0] };
      this.text.textContent = "";
      this.canvas.setAttribute("aria-label", `${query.view} image`);
      this.draw();
    } catch (error) {
      if (request === this.requests) this.say(error.message);
    }
  }

  setWindow(width, level) {
    this.window = { width, level };
    this.draw();
  }

  draw() {
    if (!this.picture) return;
    const { width, height, view, aspect } = this.picture;
    const low = this.window.level - this.window.width / 2;
    const pixels = element("canvas");
    paint(pixels, this.picture, (value) => COLOURS[view](Math.min(1, Math.max(0, (value - low) / this.window.width))));
    // Pixels need not be square, so the picture is stretched to its FOV.
    const side = Math.max(width, height);
    Object.assign(this.canvas, { width: side, height: Math.round(side * aspect), hidden: false });
    this.canvas.getContext("2d").drawImage(pixels, 0, 0, this.canvas.width, this.canvas.height);
  }

  async copyCommand() {
    try {
      await navigator.clipboard.writeText(this.copy.title);
      this.copy.textContent = "Copied";
      setTimeout(() => (this.copy.textContent = "Copy command"), 1200);
    } catch {
      prompt("The command", this.copy.title);
    }
  }
}
