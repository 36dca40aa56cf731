// The gradient waveforms of one shot, with the ADC windows and a time cursor.

const AXES = ["read", "phase", "slice"];
const SWEEP_S = 1.6; // a shot takes milliseconds, so the cursor follows the scanner's clock in slow motion
const MARGIN = { left: 84, right: 12, bottom: 18 };

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

export class GradientScope {
  constructor(canvas, note) {
    Object.assign(this, { canvas, note, diagram: null, clock: null });
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  show(diagram) {
    this.diagram = diagram;
    this.note.textContent = `cursor ${Math.round((SWEEP_S * 1e3) / diagram.times_ms.at(-1))} × slower than the scanner`;
    this.draw();
  }

  // `seconds` is the scanner's clock, or null to hide the cursor.
  tick(seconds) {
    this.clock = seconds;
    this.draw();
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "11px system-ui, sans-serif";
    const { times_ms: times = [0, 1], mt_per_m: waveforms = [[], [], []], adc_ms: windows = [] } = this.diagram ?? {};
    const [duration, plotHeight] = [times.at(-1), height - MARGIN.bottom];
    const x = (ms) => MARGIN.left + (ms / duration) * (width - MARGIN.left - MARGIN.right);
    const stroke = (style, points) => {
      pen.strokeStyle = colour(style);
      pen.beginPath();
      for (const point of points) pen.lineTo(...point);
      pen.stroke();
    };

    pen.fillStyle = colour("field");
    for (const [start, end] of windows) pen.fillRect(x(start), 0, x(end) - x(start), plotHeight);
    waveforms.forEach((waveform, axis) => {
      const [middle, reach] = [((axis + 0.5) * plotHeight) / 3, plotHeight / 6 - 3];
      const peak = waveform.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
      pen.lineWidth = 1;
      stroke("line", [[x(0), middle], [x(duration), middle]]);
      pen.lineWidth = 1.5;
      stroke(AXES[axis], waveform.map((value, point) => [x(times[point]), middle - (value / (peak || 1)) * reach]));
      pen.fillStyle = colour(AXES[axis]);
      pen.fillText(AXES[axis], 10, middle - 2);
      pen.fillStyle = colour("dim");
      if (this.diagram) pen.fillText(`${peak.toFixed(1)} mT/m`, 10, middle + 11);
    });
    if (!this.diagram) return;

    pen.fillText("0", x(0), height - 5);
    if (windows.length) pen.fillText("ADC", Math.max(x(windows[0][0]), x(0) + 16), height - 5);
    pen.textAlign = "right";
    pen.fillText(`${duration.toFixed(2)} ms`, x(duration), height - 5);
    if (this.clock === null) return;
    const cursor = x(((this.clock / SWEEP_S) % 1) * duration);
    stroke("text", [[cursor, 0], [cursor, plotHeight]]);
  }
}
