// What is shown, and how: the view, the slice and repetition, and window and level.

import { byId } from "./dom.js";

// By view: the usual window width and level. The sliders reach twice as far.
const WINDOWS = { magnitude: [1, 0.5], phase: [2 * Math.PI, 0], error: [0.1, 0.05] };

export class Toolbar {
  constructor(selected, windowed) {
    this.windowed = windowed;
    for (const radio of document.getElementsByName("view")) {
      radio.addEventListener("change", () => {
        this.resetWindow();
        selected();
      });
    }
    for (const id of ["slice", "repetition"]) {
      byId(id).addEventListener("input", () => {
        this.showPosition();
        selected();
      });
    }
    for (const id of ["window", "level"]) byId(id).addEventListener("input", () => this.showWindow());
    this.setRange({ slices: 1, repetitions: 1 });
    this.resetWindow();
  }

  get selection() {
    const view = document.querySelector("[name=view]:checked").value;
    return { view, slice: byId("slice").value, repetition: byId("repetition").value };
  }

  setRange({ slices, repetitions }) {
    Object.assign(byId("slice"), { max: slices - 1, disabled: slices === 1 });
    Object.assign(byId("repetition"), { max: repetitions - 1, disabled: repetitions === 1 });
    this.showPosition();
  }

  moveTo({ slice, repetition }) {
    byId("slice").value = slice;
    byId("repetition").value = repetition;
    this.showPosition();
  }

  showPosition() {
    for (const slider of [byId("slice"), byId("repetition")]) {
      slider.nextElementSibling.value = `${slider.valueAsNumber + 1}/${Number(slider.max) + 1}`;
    }
  }

  resetWindow() {
    const [width, level] = WINDOWS[this.selection.view];
    Object.assign(byId("window"), { min: width / 50, max: 2 * width, value: width });
    Object.assign(byId("level"), { min: level - width, max: level + width, value: level });
    this.showWindow();
  }

  drag(right, down) {
    const [width] = WINDOWS[this.selection.view];
    byId("window").valueAsNumber += 2 * width * right;
    byId("level").valueAsNumber += width * down;
    this.showWindow();
  }

  showWindow() {
    const sliders = [byId("window"), byId("level")];
    for (const slider of sliders) slider.nextElementSibling.value = slider.valueAsNumber.toFixed(2);
    this.windowed(...sliders.map((slider) => slider.valueAsNumber));
  }
}
