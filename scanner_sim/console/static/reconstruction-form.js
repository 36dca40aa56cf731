// The form's lower half: of the server's algorithms those that take the scan, and their parameters.

import { byId, element } from "./dom.js";
import { Field, Group } from "./field.js";

const SUGGESTED = { output: "complex" }; // for the phase view
// What the server's list does not say.
const contrasts = (fewest) => (scan) => scan.images || scan.echoes >= fewest;
const NEEDS = {
  "field-map": contrasts(2), "fat-water": contrasts(3), "t1-map": contrasts(2), "t2-map": contrasts(2),
  "spiral-polar": (scan) => scan.polar,
};

export class ReconstructionForm {
  // `algorithms` is null for an MRD server, which lists nothing: its config name is typed.
  constructor(algorithms, typed, changed) {
    Object.assign(this, { algorithms, typed, scans: [null], chain: null });
    const choice = (name, first, more) =>
      new Field("choice", name, { enum: algorithms ? [first] : [], default: first, ...more });
    this.algorithm = choice("algorithm", "auto", algorithms ? {} : { label: "Config" });
    this.then = choice("then", "none", { description: "A second algorithm, on the k-space that the first has filled" });
    this.step = choice("step", "none", { label: "Image step", description: "Works on the finished images" });
    this.choices = algorithms ? [this.algorithm, this.then, this.step] : [this.algorithm];
    this.summary = element("p", { className: "summary" });
    this.parameters = new Group("parameter", "More parameters");
    const rows = element("div", { className: "fields" }, ...this.choices.map((field) => field.row));
    byId("reconstruction").append(rows, this.summary, this.parameters.box);
    byId("reconstruction").addEventListener("input", ({ target }) => {
      const field = this.fields().find(({ input }) => input === target);
      typed[this.key(field)] = field.text || undefined;
      changed();
    });
    this.algorithm.text = typed[this.key(this.algorithm)] ?? "auto";
  }

  // An algorithm's own parameters do not carry over to another, where the same name may have another scale.
  key(field) {
    return `${this.choices.includes(field) || field.schema.common ? "any" : this.algorithm.text}:${field.name}`;
  }

  // Whether the part of a chain takes a scan. An older server does not say what an algorithm takes.
  fits(name, scan) {
    if (!scan || name === "auto" || !this.algorithms) return true;
    const { takes = "any", parameters } = this.algorithms[name];
    if (Object.hasOwn(NEEDS, name) && !NEEDS[name](scan)) return false;
    // A module that takes a whole scan by itself has none of the common parameters.
    if (takes === "images" || scan.images) return takes === "images" || !("output" in parameters);
    return takes === "any" || takes === (scan.cartesian ? "cartesian" : "non-cartesian");
  }

  suits(scan) {
    return this.stages().every((name) => this.fits(name, scan));
  }

  // `scans` are the form's, for Start, and the one on screen, for Compare. Each is null where nothing is known of it.
  update(scans = this.scans) {
    this.scans = scans;
    if (!this.algorithms) return;
    const possible = (name) => scans.some((scan) => this.fits(name, scan));
    const names = Object.keys(this.algorithms).filter((name) => name !== "auto" && possible(name));
    const takes = (name) => this.algorithms[name].takes ?? "any";
    const steps = names.filter((name) => takes(name) === "images");
    const chains = (name) => "output" in this.algorithms[name].parameters;
    const fitting = names.filter((name) => !steps.includes(name));
    const offer = (field, others) => {
      field.offer([field.default, ...others]);
      field.text = this.typed[this.key(field)] ?? field.default;
      field.row.hidden = !others.length;
    };
    offer(this.algorithm, fitting);
    const first = this.algorithm.text;
    const onKspace = (name) => name !== "auto" && chains(name) && takes(name) !== "non-cartesian";
    const leads = onKspace(first) && this.algorithms[first].fills_kspace !== false;
    offer(this.then, fitting.filter((name) => leads && name !== first && onKspace(name)));
    offer(this.step, chains(first) ? steps : []);
    if (this.chain !== this.stages().join("+")) this.showParameters();
    const [bits, output] = ["bits", "output"].map((name) => this.parameters.find(name));
    if (bits) bits.row.hidden = output.text === "complex";
  }

  showParameters() {
    const stages = this.stages().map((name) => this.algorithms[name]);
    // A name that two parts of the chain have goes to each alone, as in pocs.iterations.
    const shared = (name) => stages.filter(({ parameters }) => name in parameters && !parameters[name].common).length > 1;
    const named = (part) => ([name, schema]) => [shared(name) ? `${part}.${name}` : name, schema];
    const all = this.stages().flatMap((part) => Object.entries(this.algorithms[part].parameters).map(named(part)));
    const sendable = all.filter(([, schema]) => !schema.local);
    this.chain = this.stages().join("+");
    this.summary.textContent = stages.map((stage) => stage.summary).join(". ");
    const own = sendable.filter(([, schema]) => !schema.common).map(([name]) => name);
    this.parameters.rebuild(Object.fromEntries(sendable), own);
    for (const field of this.parameters.fields) {
      field.text = this.typed[this.key(field)] ?? SUGGESTED[field.name] ?? field.default;
    }
  }

  stages() {
    const further = this.choices.slice(1).filter((field) => field.changed);
    return [this.algorithm.text || "auto", ...further.map(({ text }) => text)];
  }

  fields() {
    return [...this.choices, ...this.parameters.fields];
  }

  order() {
    return { algorithm: this.stages().join("+"), parameters: this.parameters.values() };
  }
}
