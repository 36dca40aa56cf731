// The routes use SI names and units, as the command line does. The page shows the field's usual ones.

// A name's ending, the unit shown, and how many of it make the SI unit. The first match counts.
const UNITS = [
  ["_t_per_m_per_s", "T/m/s", 1],
  ["_t_per_m", "mT/m", 1e3],
  ["_s_per_mm2", "s/mm²", 1],
  ["_per_m", "1/m", 1],
  ["_per_s", "1/s", 1],
  ["_deg", "°", 1],
  ["_hz", "Hz", 1],
  ["_s", "ms", 1e3],
  ["_m", "mm", 1e3],
  ["_t", "T", 1],
];
const IN_MICROSECONDS = ["dwell_s", "raster_s", "gradient_delay_s"];
const LABELS = {
  b_value: "b-value", caipi_shift: "CAIPI shift", dc_offset: "DC offset", dwell: "Dwell time", fftshift: "fftshift",
  field: "Field strength", fov: "FOV", g_factor: "g-factor", max_slew: "Max slew rate", off_resonance: "Off-resonance",
  raster: "Gradient raster", refocusing: "Refocusing angle", te: "TE", ti: "TI", tr: "TR",
  partial_fourier_partitions: "Partial Fourier (kz)", partial_fourier_readout: "Partial Fourier (kx)",
  partition_acceleration: "Acceleration (kz)", sequence: "Pulseq file", feedback: "Obey feedback", motion_m: "Motion RMS",
};
const NUMBER = String.raw`(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?`;

// `factor` times each number in the text, other than a fraction's denominator.
export function scaled(text, factor) {
  if (factor === 1) return text;
  const numbers = new RegExp(String.raw`(/\s*)?${NUMBER}`, "gi");
  return text.replace(numbers, (found, slash) => (slash ? found : String(Number((found * factor).toPrecision(12)))));
}

// What was typed into a field, with or without its unit. Semicolons, spaces or an x separate several numbers.
export function inSiUnits(text, { unit, scale, several }) {
  const bare = text.endsWith(unit) ? text.slice(0, -unit.length).trim() : text;
  const [, whole, rest] = /^([-+]?\d+),(\d+)$/.exec(bare) ?? [];
  if (whole && several) {
    throw new Error(`Is ${bare} one number or two? Write ${whole}.${rest}, or ${whole} × ${rest}.`);
  }
  if (/^[-+]?[1-9]\d{0,2}$/.test(whole) && rest.length === 3) {
    throw new Error(`Is ${bare} ${Number(`${whole}.${rest}`)} or ${whole}${rest} ${unit}? Write one of those.`);
  }
  // A comma is a decimal one where it is the only one, or where something else separates the numbers.
  const plain = whole || /[;x×]|\d\s+[-+\d]/i.test(bare) ? bare.replace(/(?<=\d),(?=\d)/g, ".") : bare;
  const number = String.raw`[-+−]?${NUMBER}(?:\s*/\s*\d+)?`;
  if (!new RegExp(String.raw`^(?:auto|none|[([]?${number}(?:[\s,;x×]+${number})*[)\]]?)$`, "i").test(plain)) {
    throw new Error(`“${text}” is not a number of ${unit === "°" ? "degrees" : unit}.`);
  }
  return scaled(plain, 1 / scale);
}

export function wording(name) {
  const [part, own] = name.split(".");
  if (own) return { ...wording(own), label: `${wording(own).label} (${part})` };
  const usual = UNITS.find(([ending]) => name.endsWith(ending)) ?? ["", "", 1];
  const [ending, unit, scale] = IN_MICROSECONDS.includes(name) ? ["_s", "µs", 1e6] : usual;
  const stem = name.slice(0, name.length - ending.length);
  const words = stem.replaceAll("_", " ").replace("fourier", "Fourier");
  return { label: LABELS[name] ?? LABELS[stem] ?? words.charAt(0).toUpperCase() + words.slice(1), unit, scale };
}

// A message in the page's terms: "te_s=0.002" becomes "TE = 2 ms". `field` is the setting that it is about.
export function reworded(message, field) {
  const withUnit = (text, { unit, scale }) => `${scaled(text, scale)}${unit === "°" ? "" : " "}${unit}`;
  const numbers = String.raw`-?${NUMBER}(?:\s*[,x×]\s*-?${NUMBER})*`;
  const assignment = new RegExp(String.raw`\b(?:setting |parameter )?(\w+)=(${numbers})`, "g");
  const bound = new RegExp(String.raw`(than (?:or equal to )?)(-?${NUMBER})`);
  const own = wording(field ?? "");
  return message
    .replace(/; the unit is (?:metres|seconds|T\/m) \(did you mean [^)]*\)/, "")
    .replace(new RegExp(String.raw`(?<![\w.=])(${NUMBER}) ([sm])\b(?!/)`, "g"), (found, text, si) => {
      return own.unit.endsWith(si) && own.scale > 1 ? withUnit(text, own) : found;
    })
    .replace(assignment, (found, name, text) => {
      const known = wording(name);
      return known.unit ? `${known.label} = ${withUnit(text, known)}` : found;
    })
    .replace(/\b(setting|parameter) ([a-z]+_\w+)/g, (found, kind, name) => `${kind} “${wording(name).label}”`)
    .replace(/\b[a-z_]+_(?:s|m|deg|hz)\b(?!=)/g, (name) => (field ? `“${wording(name).label}”` : name))
    .replace(bound, (found, words, text) => (own.unit ? words + withUnit(text, own) : found));
}

// Three digits, and a true minus sign.
export const short = (value) => String(Number(value.toPrecision(Math.abs(value) < 1e3 ? 3 : 5))).replace(/^-/, "−");

// Rounded relative to the scale's width, so that rounding errors about zero do not show.
export const onScale = (value, width) => short(Math.abs(value) < width / 1e3 ? 0 : value);

export const milliseconds = (value) => (value === null ? "–" : `${value.toFixed(value < 100 ? 1 : 0)} ms`);
