// What a panel can show of a run: a view of its main series, or a further series such as a map.

import { GREY, HEAT, RISING, SIGNED, WHEEL } from "./colours.js";

const magnitude = { colours: GREY, unit: "", window: "magnitude", range: [0, 1] };
// `window` names the window and level that it uses, and `range` is where they start.
export const MAGNITUDE = { ...magnitude, id: "magnitude", label: "Magnitude" };
export const TRUTH = { ...magnitude, id: "truth", label: "Truth" };
export const PROFILE = { ...magnitude, id: "profile", label: "Profile" };
const PHASE = { id: "phase", label: "Phase", colours: WHEEL, unit: "rad", window: "phase", range: [-Math.PI, Math.PI] };
const ERROR = { id: "error", label: "Error", colours: HEAT, unit: "", window: "error", range: [0, 0.1] };

const titleOf = ({ name, index }) =>
  name === "g_factor" ? "g-factor" : name.replaceAll(/[-_]/g, " ") || `series ${index}`;

// The main series is among them if a magnitude would lose its sign.
const furtherSeries = (run) => (run?.state?.series ?? []).filter((series, place) => place || series.signed);

function seriesView(series) {
  const { signed, unit, name } = series;
  const [title, isGFactor] = [titleOf(series), name === "g_factor"];
  const label = isGFactor ? title : title[0].toUpperCase() + title.slice(1);
  const colours = signed ? SIGNED : unit || isGFactor ? RISING : GREY;
  const [id, window] = [`series:${title}`, `${signed ? "signed" : "positive"} ${title}`];
  return { id, label, colours, unit, window, title, signed, floor: isGFactor ? 1 : 0 };
}

export function viewsOf(runs) {
  const [complex, truth] = [runs.some((run) => run?.state?.series[0]?.complex), runs[0]?.has_truth];
  const further = new Map(runs.flatMap(furtherSeries).map((series) => [titleOf(series), seriesView(series)]));
  const { phase = [], repetition = [] } = runs[0]?.state?.series[0]?.counters ?? {};
  const own = [MAGNITUDE, complex && PHASE, truth && ERROR, truth && TRUTH, phase.length + repetition.length > 2 && PROFILE];
  return [...own.filter(Boolean), ...further.values()];
}

// Undefined if the run did not send it.
export const seriesOf = (run, view) =>
  view.title ? furtherSeries(run).find((series) => titleOf(series) === view.title) : run.state.series[0];

// A further series has no fixed scale, so its first picture sets one. Zeros are taken for background.
export function usualRange(view, { values }) {
  if (view.range) return view.range;
  const sizes = values.filter((value) => value && Number.isFinite(value)).map(Math.abs).sort();
  const top = Number((sizes[Math.floor(0.99 * sizes.length)] ?? 1).toPrecision(2));
  return view.signed ? [-top, top] : [view.floor, Math.max(top, 1.1 * view.floor)];
}
