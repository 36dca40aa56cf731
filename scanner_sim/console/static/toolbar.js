// What is shown, and how: the view, the place in the series, and window and level.

import { byId, element } from "./dom.js";
import { onScale } from "./units.js";
import { MAGNITUDE, usualRange, viewsOf } from "./views.js";

// By the routes' name for it.
const AXES = {
  slice: "Slice", partition: "Partition", contrast: "Echo", phase: "Cardiac phase", set: "Set",
  repetition: "Repetition",
};
const FILM_MS = 50;

export class Toolbar {
  // `chosen` holds the view's id and the value of each axis. `windowed` is told when any window changes.
  constructor(chosen, selected, windowed) {
    Object.assign(this, { chosen, selected, windowed, views: [], values: {}, windows: new Map() });
    // While `following`, the sliders go to each new image. `pixel` is the one that was picked, as [x, y].
    Object.assign(this, { following: true, playing: false, pixel: null });
    byId("play").addEventListener("click", () => this.play(!this.playing));
    const sliders = Object.entries(AXES).map(([id, label]) => {
      const slider = element("input", { id, type: "range", max: 0 });
      slider.addEventListener("input", () => this.step(id, 0));
      return element("label", {}, label, slider, element("output"));
    });
    byId("sliders").prepend(...sliders);
    byId("views").addEventListener("change", ({ target }) => {
      chosen.view = target.value;
      this.showWindow();
      selected();
    });
    for (const id of ["window", "level"]) {
      byId(id).addEventListener("input", () => this.setWindow(this.view, { [id]: byId(id).valueAsNumber }));
    }
    this.update([]);
  }

  get view() {
    return this.views.find(({ id }) => id === this.chosen.view) ?? MAGNITUDE;
  }

  get position() {
    return Object.fromEntries(Object.keys(AXES).map((axis) => [axis, this.values[axis][byId(axis).valueAsNumber]]));
  }

  // Offers what the runs have so far, and moves to `position`.
  update(runs, position = {}) {
    Object.assign(this.chosen, position);
    const [before, views] = [this.views, viewsOf(runs)];
    this.views = views;
    if (String(views.map(({ id }) => id)) !== String(before.map(({ id }) => id))) {
      const radio = (id) => element("input", { type: "radio", name: "view", value: id, checked: id === this.view.id });
      byId("views").replaceChildren(...views.map(({ id, label }) => element("label", {}, radio(id), label)));
    }
    const { counters = {}, partitions = 1 } = runs.find((run) => run?.state?.series.length)?.state.series[0] ?? {};
    for (const axis of Object.keys(AXES)) {
      const values = (this.values[axis] = axis === "partition" ? [...Array(partitions).keys()] : counters[axis] ?? [0]);
      const [slider, place] = [byId(axis), values.indexOf(this.chosen[axis])];
      slider.max = values.length - 1;
      slider.value = place >= 0 ? place : axis === "partition" ? partitions >> 1 : 0;
      slider.parentElement.hidden = values.length === 1;
      this.showPlace(axis);
    }
    byId("play").hidden = !this.timeAxis;
    this.showWindow();
  }

  get timeAxis() {
    return ["phase", "repetition"].find((axis) => this.values[axis].length > 1);
  }

  // Each frame waits for the last one to be drawn.
  async play(playing) {
    const film = (this.playing = playing && {});
    byId("play").textContent = playing ? "Pause" : "Play";
    while (playing && this.playing === film && this.timeAxis) {
      const { valueAsNumber: place, max } = byId(this.timeAxis);
      const shown = this.step(this.timeAxis, place < max ? 1 : -place);
      await Promise.all([shown, new Promise((resolve) => setTimeout(resolve, FILM_MS))]);
    }
  }

  // Moving to the newest image of an axis follows the scan again.
  step(axis, by) {
    byId(axis).valueAsNumber += by;
    this.chosen[axis] = this.position[axis];
    const atEnd = byId(axis).value === byId(axis).max;
    if (!["partition", "contrast"].includes(axis)) this.following = atEnd && !this.playing;
    this.showPlace(axis);
    return this.selected();
  }

  // Steps along the first axis that has several images. Returns whether there is one.
  leaf(by) {
    const axis = ["partition", ...Object.keys(AXES)].find((each) => this.values[each].length > 1);
    if (axis) this.step(axis, by);
    return Boolean(axis);
  }

  pick(pixel) {
    this.pixel = pixel;
    return this.selected();
  }

  showPlace(axis) {
    byId(axis).nextElementSibling.value = `${byId(axis).valueAsNumber + 1}/${this.values[axis].length}`;
  }

  // Before a new scan. Maps get their scale from it, and a volume opens at its centre.
  reset() {
    this.windows.clear();
    this.play(false);
    Object.assign(this, { following: true, pixel: null });
    for (const axis of Object.keys(AXES)) delete this.chosen[axis];
  }

  // The view's window and level, which `picture` sets if it has none yet.
  windowOf(view, picture) {
    if (!this.windows.has(view.window) && picture) {
      const [low, high] = usualRange(view, picture);
      const usual = { window: high - low, level: (low + high) / 2 };
      this.windows.set(view.window, { ...usual, usual });
      this.showWindow();
    }
    return this.windows.get(view.window);
  }

  setWindow(view, change) {
    const own = this.windowOf(view);
    if (!own) return;
    Object.assign(own, change);
    own.window = Math.max(own.window, own.usual.window / 50);
    this.showWindow();
    this.windowed();
  }

  // `right` and `down` are in widths of the panel.
  drag(view, right, down) {
    const own = this.windowOf(view);
    const reach = own?.usual.window;
    if (own) this.setWindow(view, { window: own.window + 2 * reach * right, level: own.level + reach * down });
  }

  showWindow() {
    const own = this.windowOf(this.view);
    const { usual = { window: 1, level: 0.5 }, window = 1, level = 0.5 } = own ?? {};
    Object.assign(byId("window"), { min: usual.window / 50, max: 2 * usual.window, value: window });
    Object.assign(byId("level"), { min: usual.level - usual.window, max: usual.level + usual.window, value: level });
    for (const [id, value] of Object.entries({ window, level })) {
      byId(id).disabled = !own;
      byId(id).nextElementSibling.value = onScale(value, window);
    }
  }
}
