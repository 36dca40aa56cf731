// One image panel: a run's picture with its colour bar, figures, downloads and command line.

import { download, getPicture } from "./api.js";
import { cssGradient, paint } from "./colours.js";
import { byId, element } from "./dom.js";
import { milliseconds, onScale, short } from "./units.js";
import { PROFILE, seriesOf } from "./views.js";

const TICKS = 5;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export class Viewer {
  constructor(downloads, hint, toolbar, failed) {
    const panel = byId("viewer").content.firstElementChild.cloneNode(true);
    const parts = { title: "b", figures: ".figures", canvas: "canvas", text: "p", bar: ".bar", probe: ".probe" };
    for (const [name, selector] of Object.entries({ ...parts, mark: ".mark", actions: ".actions", copy: "button" })) {
      this[name] = panel.querySelector(selector);
    }
    Object.assign(this, { hint, toolbar, requests: 0 });
    const save = (ending) => (event) => {
      event.preventDefault();
      download(`runs/${this.saved.number}/download.${ending}?${new URLSearchParams(this.saved.query)}`).catch(failed);
    };
    const links = downloads.map((ending) => element("a", { href: "#", onclick: save(ending) }, ending));
    panel.querySelector(".downloads").append(...links);
    byId("viewers").append(panel);
    const { canvas } = this;
    this.copy.addEventListener("click", () => this.copyCommand());
    canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
    canvas.addEventListener("click", (event) => this.view !== PROFILE && toolbar.pick(this.pixelAt(event)));
    canvas.addEventListener("keydown", (event) => {
      if (!(event.key in ARROWS) || this.view === PROFILE) return;
      event.preventDefault();
      const sizes = [this.picture.width, this.picture.height];
      const from = toolbar.pixel ?? sizes.map((size) => size >> 1);
      this.pointed = null;
      toolbar.pick(from.map((place, axis) => Math.min(sizes[axis] - 1, Math.max(0, place + ARROWS[event.key][axis]))));
    });
    canvas.addEventListener("pointermove", (event) => {
      const [right, down] = [event.movementX / canvas.clientWidth, event.movementY / canvas.clientWidth];
      if (canvas.hasPointerCapture(event.pointerId)) toolbar.drag(this.view, right, down);
      this.pointed = this.pixelAt(event);
      this.showValue();
    });
    canvas.addEventListener("pointerleave", () => {
      this.pointed = null;
      this.showValue();
    });
    new ResizeObserver(() => this.showValue()).observe(canvas);
    canvas.addEventListener("dblclick", () => toolbar.setWindow(this.view, toolbar.windowOf(this.view)?.usual));
    canvas.addEventListener("wheel", (event) => toolbar.leaf(Math.sign(event.deltaY)) && event.preventDefault());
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
    this.canvas.hidden = this.bar.hidden = true;
    this.text.textContent = message;
    this.showValue();
  }

  describe({ number, command, state }, view, series) {
    const { algorithm, nrmse, compute_ms: compute, seconds, status } = state;
    const figures = [
      typeof nrmse === "number" && `NRMSE ${nrmse.toFixed(4)}`,
      // An MRD server does not say how long a frame took.
      compute === null ? `${seconds.toFixed(2)} s in all` : `${milliseconds(compute)} a frame`,
    ];
    const truth = view.id === "truth";
    const title = view.id === "magnitude" ? algorithm : `${algorithm}: ${view.title ?? view.id}`;
    this.title.textContent = truth ? "truth" : title;
    this.figures.textContent = truth ? "fully sampled" : view.title ? "" : figures.filter(Boolean).join("  ·  ");
    if (view === PROFILE) this.figures.textContent = "the marked column: time → y ↓";
    this.actions.hidden = truth || view === PROFILE || status === "running";
    this.copy.title = command;
    this.saved = { number, query: { series: series.index, view: view.title ? "values" : view.id } };
  }

  // Of several loads under way, only the last is shown.
  async show(run, view) {
    const series = seriesOf(run, view);
    if (!series) return this.clear(`${run.state.algorithm} sent no ${view.title}.`);
    this.describe(run, view, series);
    const [profile, { position, pixel }] = [view === PROFILE, this.toolbar];
    const query = { ...position, ...(profile ? pixel && { column: pixel[0] } : this.saved.query) };
    // A field map, for one, stands for all echoes.
    for (const [axis, values] of Object.entries(series.counters)) if (values.length === 1) query[axis] = values[0];
    const request = ++this.requests;
    try {
      const picture = await getPicture(`runs/${run.number}/${profile ? "profile" : "image"}?${new URLSearchParams(query)}`);
      if (request !== this.requests) return;
      Object.assign(this, { picture, view, aspect: profile ? 1 : run.fov_m[1] / run.fov_m[0] });
      this.text.textContent = "";
      this.canvas.setAttribute("aria-label", `${view.label} image`);
      this.draw();
    } catch (error) {
      if (request === this.requests) this.say(error.message);
    }
  }

  draw() {
    if (!this.picture) return;
    const { picture, view } = this;
    const { window, level } = this.toolbar.windowOf(view, picture);
    const pixels = element("canvas");
    paint(pixels, picture, view.colours, level - window / 2, level + window / 2);
    // Pixels need not be square, so the picture is stretched to its FOV.
    const side = Math.max(picture.width, picture.height);
    const [width, height] = [side / Math.max(1, this.aspect), side * Math.min(1, this.aspect)].map(Math.ceil);
    Object.assign(this.canvas, { width, height, hidden: false });
    this.canvas.getContext("2d").drawImage(pixels, 0, 0, width, height);

    const ticks = Array.from({ length: TICKS }, (_, tick) => level + window * (0.5 - tick / (TICKS - 1)));
    const [unit, scale, labels] = this.bar.children;
    unit.textContent = view.unit;
    scale.style.background = cssGradient(view.colours);
    labels.replaceChildren(...ticks.map((value) => element("span", {}, onScale(value, window))));
    this.bar.hidden = false;
    this.showValue();
  }

  // The canvas is centred in its box, at the largest size that fits. For x and y: where it starts, and a pixel's size.
  get placing() {
    const { canvas, picture } = this;
    const zoom = Math.min(canvas.clientWidth / canvas.width, canvas.clientHeight / canvas.height);
    const along = (box, drawn, pixels) => [(box - zoom * drawn) / 2, (zoom * drawn) / pixels];
    return [along(canvas.clientWidth, canvas.width, picture.width), along(canvas.clientHeight, canvas.height, picture.height)];
  }

  pixelAt({ offsetX, offsetY }) {
    if (!this.picture) return null;
    const [x, y] = this.placing.map(([start, size], axis) => Math.floor(([offsetX, offsetY][axis] - start) / size));
    return x >= 0 && x < this.picture.width && y >= 0 && y < this.picture.height ? [x, y] : null;
  }

  // Of the pixel under the pointer, or else of the one that was picked. That one is marked, or its column for a profile.
  showValue() {
    const { width, height, values } = this.picture ?? {};
    const [isProfile, marksColumn] = [this.view === PROFILE, this.toolbar.view === PROFILE];
    const picked = isProfile ? null : this.toolbar.pixel ?? (marksColumn ? [width >> 1, height >> 1] : null);
    const inside = (pixel) => Boolean(pixel) && pixel[0] < width && pixel[1] < height;
    const [x, y] = [this.pointed, picked].find(inside) ?? [];
    const place = isProfile ? `frame ${x + 1}` : `x ${x}`;
    this.probe.textContent = x >= 0 ? `${place}, y ${y}:  ${short(values[y * width + x])} ${this.view.unit}` : "";
    this.mark.hidden = !inside(picked);
    if (this.mark.hidden) return;
    const [left, top] = this.placing.map(([start, size], axis) => `${start + (picked[axis] + 0.5) * size}px`);
    Object.assign(this.mark.style, { left, top });
    this.mark.classList.toggle("line", marksColumn);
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
