// The sequence diagram of one shot: RF, the three gradients, the ADC windows and a time cursor.

import { short } from "./units.js";

const SWEEP_S = 1.6; // a shot takes milliseconds, so the cursor follows the scanner's clock in slow motion
const MARGIN = { left: 78, right: 14, top: 4, bottom: 18 };
const TICK_SPACING = 70; // the least, in pixels
const LARGEST_ZOOM = 2000;
const DELAY_WIDTH = 0.1; // of the time in which anything is played

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name.toLowerCase()}`);

// Each has its points as [ms, value].
function traces(diagram) {
  const { times_ms: times = [], mt_per_m: waveforms = [[], [], []], rf = [] } = diagram ?? {};
  const pulses = rf.flatMap(({ times_ms: own, microtesla }) => [
    [own[0], 0], ...own.map((ms, point) => [ms, microtesla[point]]), [own.at(-1), 0],
  ]);
  const gradients = ["read", "phase", "slice"].map((name, axis) => {
    return { name, unit: "mT/m", points: times.map((ms, point) => [ms, waveforms[axis][point]]) };
  });
  return [{ name: "RF", unit: "µT", points: diagram ? [[0, 0], ...pulses, [times.at(-1), 0]] : [] }, ...gradients].map(
    (trace) => ({ ...trace, peak: trace.points.reduce((most, [, value]) => Math.max(most, Math.abs(value)), 0) }),
  );
}

// Long delays take little room. `place` turns a time into its position, and `stretches` are the times between delays.
function timeAxis(diagram) {
  const [delays, end] = [diagram?.delays_ms ?? [], diagram?.times_ms.at(-1) ?? 1];
  const played = delays.reduce((left, [from, to]) => left - (to - from), end);
  const width = (played * DELAY_WIDTH) / Math.max(1, delays.length / 3);
  const saved = ([from, to], ms) => Math.min(1, Math.max(0, (ms - from) / (to - from))) * (to - from - width);
  const edges = [0, ...delays.flat(), end];
  return {
    delays,
    place: (ms) => delays.reduce((left, delay) => left - saved(delay, ms), ms),
    stretches: Array.from({ length: delays.length + 1 }, (_, index) => edges.slice(2 * index, 2 * index + 2)),
  };
}

const duration = (ms) => (ms < 1e3 ? `${short(ms)} ms` : `${short(ms / 1e3)} s`);

export class SequenceDiagram {
  constructor(canvas) {
    Object.assign(this, { canvas, clock: null });
    this.show(null);
    new ResizeObserver(() => this.draw()).observe(canvas);
    canvas.addEventListener("wheel", (event) => this.zoom(event), { passive: false });
    canvas.addEventListener("dblclick", () => this.show(this.diagram));
  }

  show(diagram) {
    this.axis = timeAxis(diagram);
    this.duration = this.axis.place(diagram?.times_ms.at(-1) ?? 1);
    const delays = this.axis.delays.map(([from, to]) => `, a delay of ${duration(to - from)}`).join("");
    const count = diagram?.rf.length;
    this.canvas.ariaLabel = `RF and gradient waveforms${count ? `: ${count} pulse${count > 1 ? "s" : ""}${delays}` : ""}`;
    Object.assign(this, { diagram, traces: traces(diagram), start: 0, span: this.duration });
    this.draw();
  }

  // `seconds` is the scanner's clock, or null to hide the cursor.
  tick(seconds) {
    this.clock = seconds;
    this.draw();
  }

  // Zooms about the pointer. When fully zoomed out, the wheel scrolls the page.
  zoom(event) {
    const share = Math.max(0, event.offsetX - MARGIN.left) / (this.canvas.clientWidth - MARGIN.left - MARGIN.right);
    const span = Math.min(this.duration, Math.max(this.duration / LARGEST_ZOOM, this.span * 1.002 ** event.deltaY));
    if (!this.diagram || span === this.span) return;
    event.preventDefault();
    this.start = Math.min(this.duration - span, Math.max(0, this.start + share * (this.span - span)));
    this.span = span;
    this.draw();
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "11px system-ui, sans-serif";
    const [plotWidth, bottom] = [width - MARGIN.left - MARGIN.right, height - MARGIN.bottom];
    const lane = (bottom - MARGIN.top) / this.traces.length;
    const across = (place) => MARGIN.left + ((place - this.start) / this.span) * plotWidth;
    const x = (ms) => across(this.axis.place(ms));
    const middle = (row) => MARGIN.top + (row + 0.5) * lane;
    const write = (style, text, ...place) => {
      pen.fillStyle = colour(style);
      pen.fillText(text, ...place);
    };
    const stroke = (style, lineWidth, points) => {
      Object.assign(pen, { strokeStyle: colour(style), lineWidth, lineJoin: "round" });
      pen.beginPath();
      for (const point of points) pen.lineTo(...point);
      pen.stroke();
    };

    this.traces.forEach(({ name, unit, peak }, row) => {
      write(name, name, 10, middle(row) - 2);
      if (this.diagram) write("dim", `${short(peak)} ${unit}`, 10, middle(row) + 11);
      stroke("line", 1, [[MARGIN.left, middle(row)], [MARGIN.left + plotWidth, middle(row)]]);
    });
    if (!this.diagram || plotWidth <= 0) return;

    write("dim", "ms", 10, height - 5);
    const least = (TICK_SPACING * this.span) / plotWidth;
    const step = [1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(least))).find((each) => each >= least);
    pen.textAlign = "center";
    for (const [from, to] of this.axis.stretches) {
      const offset = from - this.axis.place(from);
      const [first, last] = [Math.max(from, this.start + offset), Math.min(to, this.start + this.span + offset)];
      for (let tick = Math.ceil(first / step); tick * step <= last; tick++) {
        stroke("line", 1, [[x(tick * step), bottom - 3], [x(tick * step), bottom + 2]]);
        write("dim", Number((tick * step).toPrecision(8)), x(tick * step), height - 5);
      }
    }

    pen.beginPath();
    pen.rect(MARGIN.left - 1, 0, plotWidth + 2, bottom);
    pen.clip();
    pen.textAlign = "left";
    for (const [start, end] of this.diagram.adc_ms) {
      pen.fillStyle = colour("adc");
      pen.fillRect(x(start), 0, x(end) - x(start), bottom);
      if (x(end) - x(start) > 34) write("dim", "ADC", x(start) + 5, MARGIN.top + 10);
    }
    this.traces.forEach(({ name, points, peak }, row) => {
      stroke(name, 1.5, points.map(([ms, value]) => [x(ms), middle(row) - (value / (peak || 1)) * (lane / 2 - 2)]));
    });
    pen.textAlign = "center";
    for (const [from, to] of this.axis.delays) {
      const centre = (x(from) + x(to)) / 2;
      for (const row of this.traces.keys()) {
        for (const side of [-2, 2]) stroke("dim", 1, [-1, 1].map((end) => [centre + side - 2 * end, middle(row) + 5 * end]));
      }
      write("text", duration(to - from), centre, middle(1) - lane / 2 + 4);
    }
    let labelled = -Infinity; // where the last flip angle stands: in a dense train, some are left out
    for (const { times_ms: times, flip_deg: flip } of this.diagram.rf.filter((pulse) => pulse.flip_deg)) {
      const centre = Math.max(x((times[0] + times.at(-1)) / 2), x(0) + 12);
      if (centre - labelled > 30) write("RF", `${short(flip)}°`, (labelled = centre), middle(0) + 15);
    }
    if (this.clock === null) return;
    const cursor = across(((this.clock / SWEEP_S) % 1) * this.duration);
    stroke("text", 1, [[cursor, 0], [cursor, bottom]]);
  }
}
