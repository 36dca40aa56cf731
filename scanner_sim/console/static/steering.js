// Beside the images: a localizer on which the slices are dragged and turned, and the traces of motion and physiology.

import { get, getPicture, post } from "./api.js";
import { GREY, paint } from "./colours.js";
import { byId, element } from "./dom.js";
import { short } from "./units.js";

const SIDE = 224; // of a view's canvas
const HANDLE = 0.4; // how far from the slices' centre the handles are, as a fraction of the FOV
const KEY_STEP_M = 0.002;
const KEY_STEP_DEG = 2;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const TRACES_MS = 200;
const AXES = ["--read", "--phase", "--slice"];

const dot = (a, b) => a.reduce((sum, value, axis) => sum + value * b[axis], 0);
const cross = (a, b) => [0, 1, 2].map((n) => a[(n + 1) % 3] * b[(n + 2) % 3] - a[(n + 2) % 3] * b[(n + 1) % 3]);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);

// One plane through the isocentre. `move` gets each drag, in metres and clockwise degrees.
class View {
  constructor(name, axes, fov, move) {
    const help = "Drag to move the slices, or drag a handle to turn them. Arrow keys move, and with Shift turn.";
    this.canvas = element("canvas", { width: SIDE, height: SIDE, tabIndex: 0, title: help, id: `localizer-${name}` });
    this.canvas.setAttribute("aria-label", `${name} localizer. ${help}`);
    Object.assign(this, { name, axes, scale: SIDE / fov, anatomy: element("canvas"), handles: [] });
    this.canvas.addEventListener("pointerdown", (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      this.held = this.pointOf(event);
      this.turning = this.handles.some(([x, y]) => Math.hypot(x - this.held[0], y - this.held[1]) < SIDE / 12);
    });
    this.canvas.addEventListener("pointermove", (event) => {
      if (!this.canvas.hasPointerCapture(event.pointerId)) return;
      const [from, to] = [this.held, (this.held = this.pointOf(event))];
      const angle = ([x, y]) => (Math.atan2(y - this.centre[1], x - this.centre[0]) * 180) / Math.PI;
      if (this.turning) move(name, 0, 0, ((angle(to) - angle(from) + 540) % 360) - 180);
      else move(name, (to[0] - from[0]) / this.scale, (to[1] - from[1]) / this.scale, 0);
    });
    this.canvas.addEventListener("keydown", (event) => {
      if (!(event.key in ARROWS)) return;
      const [right, down] = ARROWS[event.key];
      event.preventDefault();
      if (event.shiftKey) move(name, 0, 0, (right + down) * KEY_STEP_DEG);
      else move(name, right * KEY_STEP_M, down * KEY_STEP_M, 0);
    });
  }

  pointOf({ offsetX, offsetY }) {
    return [offsetX, offsetY].map((value) => (value * SIDE) / this.canvas.clientWidth);
  }

  // The outline of the slice, and handles along the line in which it meets this plane.
  draw({ centre_m: centre, read, phase }, [width, height]) {
    const onView = (vector, length) => this.axes.map((axis) => dot(axis, vector) * length * this.scale);
    this.centre = onView(centre, 1).map((value) => value + SIDE / 2);
    const at = (...offsets) => this.centre.map((value, axis) => offsets.reduce((sum, by) => sum + by[axis], value));
    const meeting = cross(cross(read, phase), cross(...this.axes));
    const along = Math.hypot(...meeting) > 0.3 ? meeting : read;
    this.handles = [-1, 1].map((side) => at(onView(along, (side * HANDLE * width) / Math.hypot(...along))));

    const pen = this.canvas.getContext("2d");
    pen.clearRect(0, 0, SIDE, SIDE);
    if (this.anatomy.width) pen.drawImage(this.anatomy, 0, 0, SIDE, SIDE);
    Object.assign(pen, { strokeStyle: colour("--warning"), fillStyle: colour("--warning"), lineWidth: 2 });
    pen.beginPath();
    for (const [x, y] of [[-1, -1], [1, -1], [1, 1], [-1, 1]]) {
      pen.lineTo(...at(onView(read, (x * width) / 2), onView(phase, (y * height) / 2)));
    }
    pen.closePath();
    pen.stroke();
    for (const [x, y] of this.handles) {
      pen.beginPath();
      pen.arc(x, y, SIDE / 32, 0, 2 * Math.PI);
      pen.fill();
    }
  }
}

// `lines` and `dots` are rows that begin with a time. Their `columns` share one scale.
function plot(name, columns, unit, lines = [], dots = []) {
  const [figure, rows] = [byId(`trace-${name}`), [...lines, ...dots]];
  figure.hidden = rows.length < 2;
  if (figure.hidden) return;
  const canvas = figure.querySelector("canvas");
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) => size * devicePixelRatio);
  const pen = Object.assign(canvas, { width, height }).getContext("2d");
  const [times, values] = [rows.map(([time]) => time), rows.flatMap((row) => columns.map((column) => row[column]))];
  const [start, end, low, high] = [Math.min(...times), Math.max(...times), Math.min(...values), Math.max(...values)];
  const at = (row, column) => [
    ((row[0] - start) / (end - start || 1)) * width,
    (0.92 - (0.84 * (row[column] - low)) / (high - low || 1)) * height,
  ];
  for (const [place, column] of columns.entries()) {
    Object.assign(pen, { strokeStyle: colour(AXES[place]), fillStyle: colour(AXES[place]) });
    pen.lineWidth = devicePixelRatio;
    pen.beginPath();
    for (const row of lines) pen.lineTo(...at(row, column));
    pen.stroke();
    for (const [x, y] of dots.map((row) => at(row, column))) pen.fillRect(x - 1.5, y - 1.5, 3, 3);
  }
  figure.querySelector("span").textContent = unit ? `${short(low)} to ${short(high)}${unit}` : `${short(end - start)} s`;
}

export class Steering {
  constructor(failed) {
    Object.assign(this, { failed, views: [], sending: Promise.resolve(), waiting: null });
  }

  async begin(run) {
    const { fov_m: fov, views = {} } = run.localizer ?? {};
    Object.assign(this, { run, tracedAt: -Infinity, waiting: null });
    this.views = Object.entries(views).map(([name, axes]) => new View(name, axes, fov, (...drag) => this.move(...drag)));
    byId("localizer").replaceChildren(...this.views.map(({ canvas }) => canvas));
    const load = async ({ name, anatomy }) => {
      paint(anatomy, await getPicture(`runs/${run.number}/localizer/${name}`), GREY);
    };
    await Promise.all(this.views.map(load));
  }

  // Drags that come while one is on its way are added up.
  move(view, right, down, turn) {
    const { number, state } = this.run;
    if (state?.status !== "running") return;
    if (this.waiting?.view !== view) {
      const drag = (this.waiting = { view, right_m: 0, down_m: 0, turn_deg: 0 });
      const send = async () => {
        if (this.waiting === drag) this.waiting = null;
        this.show(await post(`runs/${number}/steer`, drag));
      };
      this.sending = this.sending.then(send).catch(this.failed);
    }
    this.waiting.right_m += right;
    this.waiting.down_m += down;
    this.waiting.turn_deg += turn;
  }

  show(slices) {
    for (const view of this.views) view.draw(slices, this.run.fov_m);
  }

  async update({ number, state }) {
    const running = state.status === "running";
    byId("localizer").inert = !running;
    this.show(state.slices);
    if (running && performance.now() - this.tracedAt < TRACES_MS) return;
    this.tracedAt = performance.now();
    const traces = await get(`runs/${number}/traces`);
    byId("steering").hidden = !this.views.length && !Object.keys(traces).length;
    plot("shift", [1, 2, 3], " mm", traces.motion, traces.feedback);
    plot("rotation", [4, 5, 6], "°", traces.motion, traces.feedback);
    plot("ecg", [1], "", traces.ecg);
    plot("breath", [1], "", traces.breath);
  }
}
