// The form, built from the JSON schemas of the presets' settings and the server's parameters.

import { byId, element } from "./dom.js";

const MAIN_SETTINGS = [
  "phantom", "matrix", "coils", "acceleration", "calibration_lines", "partial_fourier", "slices", "repetitions", "noise",
];
const SUGGESTED = { output: "complex" }; // for the phase view

const asText = (value) => (value === null || value === undefined ? "" : String(value));

function control(schema) {
  const variants = [schema, ...(schema.anyOf ?? [])];
  const choices = variants.flatMap((variant) => variant.enum ?? variant.examples ?? []);
  if (schema.type === "boolean") return element("input", { type: "checkbox" });
  if (!choices.length) return element("input", { type: "text", placeholder: "auto", spellcheck: false });
  const options = (schema.default === null ? ["", ...choices] : choices).map(asText);
  return element("select", {}, ...options.map((value) => element("option", { value }, value || "auto")));
}

class Field {
  constructor(group, name, schema, initial = asText(schema.default)) {
    const id = `${group}-${name}`;
    this.name = name;
    this.default = asText(schema.default);
    this.input = Object.assign(control(schema), { id });
    this.message = element("p", { id: `${id}-message` });
    this.message.setAttribute("role", "alert");
    this.input.setAttribute("aria-describedby", this.message.id);
    const label = element("label", { htmlFor: id }, name.replaceAll("_", " "));
    this.row = element("div", { className: "field", title: schema.description ?? "" }, label, this.input, this.message);
    Object.assign(this.input, this.input.type === "checkbox" ? { checked: initial === "true" } : { value: initial });
    this.input.addEventListener("input", () => this.show(""));
    this.show("");
  }

  get value() {
    return this.input.type === "checkbox" ? String(this.input.checked) : this.input.value.trim();
  }

  get changed() {
    return this.value !== this.default && this.value !== "";
  }

  show(message) {
    this.message.textContent = message;
    this.input.setAttribute("aria-invalid", Boolean(message));
    this.row.classList.toggle("changed", this.changed);
    if (!message) return;
    this.row.closest("details")?.setAttribute("open", "");
    this.input.focus();
    this.row.scrollIntoView({ block: "nearest" });
  }
}

// Fields that are rebuilt when the choice above them changes. What the user typed carries over where
// `keeps` says that the name means the same.
class Group {
  constructor(name, more, keeps) {
    Object.assign(this, { name, more, keeps, fields: [], box: element("div") });
  }

  rebuild(schemas, mainNames) {
    const typed = { ...SUGGESTED, ...this.values() };
    this.fields = Object.entries(schemas).map(
      ([name, schema]) => new Field(this.name, name, schema, this.keeps(schema) ? typed[name] : undefined),
    );
    const main = mainNames.map((name) => this.fields.find((field) => field.name === name)).filter(Boolean);
    const rest = this.fields.filter((field) => !main.includes(field)).map((field) => field.row);
    const details = rest.length ? [element("details", {}, element("summary", {}, this.more), ...rest)] : [];
    this.box.replaceChildren(...main.map((field) => field.row), ...details);
  }

  values() {
    return Object.fromEntries(this.fields.filter((field) => field.changed).map(({ name, value }) => [name, value]));
  }
}

export class Form {
  constructor({ presets, algorithms }) {
    this.settings = new Group("setting", "More settings", () => true);
    this.parameters = new Group("parameter", "More parameters", (schema) => schema.common);
    this.preset = new Field("choice", "preset", { enum: Object.keys(presets), default: "gre" });
    const showSettings = () => this.settings.rebuild(presets[this.preset.value], MAIN_SETTINGS);
    this.preset.input.addEventListener("change", showSettings);
    showSettings();
    byId("sequence").append(this.preset.row, this.settings.box);

    // An MRD server lists nothing, so its config name is typed.
    const names = Object.keys(algorithms ?? {});
    this.algorithm = new Field("choice", "algorithm", { enum: names, default: "auto" });
    byId("reconstruction").append(this.algorithm.row);
    if (algorithms) this.addChain(algorithms, names);
  }

  addChain(algorithms, names) {
    const followers = ["none", ...names.filter((name) => name !== "auto")];
    this.then = new Field("choice", "then", { enum: followers, default: "none", description: "A second stage" });
    const summary = element("p", { className: "summary" });
    const showParameters = () => {
      this.then.row.hidden = this.algorithm.value === "auto";
      const stages = this.stages().map((name) => algorithms[name]);
      const schemas = Object.assign({}, ...stages.map((stage) => stage.parameters));
      summary.textContent = stages.map((stage) => stage.summary).join(". ");
      this.parameters.rebuild(schemas, Object.keys(schemas).filter((name) => !schemas[name].common));
    };
    for (const field of [this.algorithm, this.then]) field.input.addEventListener("change", showParameters);
    showParameters();
    byId("reconstruction").append(this.then.row, summary, this.parameters.box);
  }

  stages() {
    const chained = this.then?.changed && this.algorithm.value !== "auto";
    return [this.algorithm.value || "auto", ...(chained ? [this.then.value] : [])];
  }

  fields() {
    return [this.preset, this.algorithm, ...this.settings.fields, ...this.parameters.fields];
  }

  // What to run. It also clears the messages about the last attempt.
  order() {
    for (const field of this.fields()) field.show("");
    return {
      preset: this.preset.value,
      settings: this.settings.values(),
      algorithm: this.stages().join("+"),
      parameters: this.parameters.values(),
    };
  }

  // Returns whether there is a field to show the refusal beside.
  refuse({ message, field }) {
    const target = this.fields().find(({ name }) => name === field);
    target?.show(message);
    return Boolean(target);
  }
}
