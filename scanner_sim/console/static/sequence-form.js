// The form's upper half: a preset or an uploaded file, and the settings that apply to it.

import { post } from "./api.js";
import { byId, element } from "./dom.js";
import { Field, Group } from "./field.js";

const MAIN = [
  "phantom", "sequence", "trajectory", "variable", "axes", "group", "measurement", "matrix", "fov_m", "te_s", "tr_s",
  "ti_s", "flip_angle_deg", "echoes", "echo_train_length", "b_value_s_per_mm2", "spokes", "interleaves", "design",
  "angles", "tiny_golden_index", "slices", "partitions", "repetitions", "coils", "noise", "acceleration",
  "calibration_lines",
];
const SECTIONS = {
  Undersampling: [
    "calibration", "partial_fourier", "partial_fourier_readout", "phase_resolution", "multiband",
    "sampling", "centre_lines", "partition_acceleration", "caipi_shift", "partial_fourier_partitions",
  ],
  Geometry: ["slice_thickness_m", "slice_order", "orientation", "centre_m", "rotation_deg", "marker_m"],
  "Physics and artefacts": [
    "contrast", "decay", "chemical_shift", "off_resonance_hz", "shim_error_hz", "field_map_hz", "transmit_error",
    "gradient_delay_s", "seed", "states",
  ],
  "Subject and motion": [
    "subject", "lesions", "trigger", "phases", "heartbeat_s", "heartbeat_variation", "ectopic_beats", "breath_s",
    "breath_hold_s", "motion", "motion_m", "feedback",
  ],
  Hardware: [
    "field_t", "max_gradient_t_per_m", "max_slew_t_per_m_per_s", "raster_s", "coil_type", "noise_correlation",
    "noise_scan",
  ],
};
const TIMINGS = ["te_s", "tr_s", "ti_s", "flip_angle_deg", "dwell_s", "dummy_shots"];
const CHANGE_THE_READING = ["sequence", "trajectory", "variable", "axes", "group", "measurement"];

export const endsIn = (name, endings) => endings.some((ending) => name.toLowerCase().endsWith(ending));

export class SequenceForm {
  // `typed` holds what the user has entered. `changed` is told of any change, and `browse` asks for a file.
  constructor(offers, typed, changed, browse) {
    Object.assign(this, { offers, typed, changed, browse, files: offers.files ?? [], facts: null });
    this.settings = new Group("setting", "More settings", SECTIONS);
    const presets = Object.keys(offers.presets);
    this.choice = new Field("choice", "preset", { enum: presets, default: "gre", label: "Preset or file" });
    this.choice.input.addEventListener("change", () => this.choose(this.choice.text));
    this.settings.box.addEventListener("input", ({ target }) => {
      this.note(this.settings.fields.find((field) => field.input === target));
    });
    this.settings.box.addEventListener("change", ({ target }) => {
      if (this.file && CHANGE_THE_READING.some((name) => this.settings.find(name)?.input === target)) this.load();
    });
    byId("sequence").append(element("div", { className: "fields" }, this.choice.row), this.settings.box);
    this.setFiles(this.files);
  }

  get file() {
    return this.files.includes(this.choice.text) ? this.choice.text : null;
  }

  // What the scan is like, or null where that is not known.
  get scan() {
    if (this.file) return this.facts;
    const text = (name) => this.settings.find(name)?.text;
    const cartesian = !this.offers.non_cartesian.includes(this.choice.text);
    const listed = ["te_s", "ti_s", "flip_angle_deg"].map((name) => (text(name) ?? "").split(/[;\s]+(?=[\d.])/).length);
    const echoes = Math.max(Number(text("echoes") || 1), ...listed);
    return { cartesian, echoes, polar: text("design") === "constant-angular" };
  }

  setFiles(files) {
    this.files = files;
    this.choice.offer([...this.choice.choices, ...files.filter((name) => !endsIn(name, [".hdr"]))]);
    for (const field of this.settings.fields) this.offerFiles(field);
  }

  offerFiles(field) {
    const fitting = this.files.filter((name) => name !== this.file && endsIn(name, field.schema.endings ?? []));
    if (field.schema.endings) field.offer([...field.choices, ...fitting]);
  }

  // A raw file's settings are its own, as are a preset's timings and a Pulseq file's FOV. The others carry over.
  key(name) {
    const own = TIMINGS.includes(name) || (this.file && (name === "fov_m" || !endsIn(this.file, [".seq"])));
    return own ? `${this.choice.text}/${name}` : name;
  }

  // Back to the defaults of the chosen preset or file.
  reset() {
    for (const { name } of this.settings.fields) delete this.typed[this.key(name)];
    return this.load();
  }

  // `settings` are texts for its fields.
  async choose(name, settings = {}) {
    this.choice.text = name;
    this.typed.preset = this.choice.text;
    for (const [setting, text] of Object.entries(settings)) this.typed[this.key(setting)] = text;
    await this.load();
  }

  load() {
    return (this.loading = this.showSettings());
  }

  async showSettings() {
    const [chosen, focused] = [this.choice.text, document.activeElement.id];
    let [schemas, problem] = [this.offers.presets[chosen], ""];
    if (this.file) {
      const reading = endsIn(chosen, [".seq"]) ? [] : CHANGE_THE_READING;
      const settings = Object.fromEntries(reading.map((name) => [name, this.typed[this.key(name)]]));
      const offer = await post(`files/${encodeURIComponent(chosen)}/offer`, { settings }).catch((error) => {
        problem = error.message;
        return { settings: {}, scan: null };
      });
      if (chosen !== this.choice.text) return;
      schemas = offer.settings;
      this.facts = offer.scan && { ...offer.scan, polar: offer.scan.trajectory !== "radial" };
    }
    this.settings.rebuild(schemas, MAIN);
    for (const field of this.settings.fields) {
      this.offerFiles(field);
      field.text = this.typed[this.key(field.name)] ?? (field.name === "phantom" ? field.choices[0] : field.default);
      if (field.schema.endings && this.offers.files) this.addFileButton(field);
    }
    byId(focused)?.focus();
    this.choice.show(problem);
    this.update();
  }

  addFileButton(field) {
    const button = element("button", { type: "button", title: "Upload a file for this", ariaLabel: "Upload" }, "…");
    button.addEventListener("click", async () => {
      const name = (await this.browse(field.schema.endings)).find((each) => endsIn(each, field.schema.endings));
      if (name) await this.choose(this.choice.text, { [field.name]: name });
    });
    field.beside.append(button);
  }

  note(field) {
    this.typed[this.key(field.name)] = field.text || undefined;
    this.update();
  }

  // Hides the settings that the others rule out.
  update() {
    const [partitions, sampling, marker] = ["partitions", "sampling", "marker_m"].map((name) => this.settings.find(name));
    if (partitions && sampling) {
      const volume = Number(partitions.text) > 1;
      for (const name of this.offers.volume_settings) this.settings.find(name).row.hidden = !volume;
      sampling.offer(volume ? sampling.choices.filter((name) => name !== "random") : ["lattice", "random"]);
    }
    const is = (name, text) => this.settings.find(name)?.text === text;
    const applies = {
      tiny_golden_index: is("angles", "tiny-golden"),
      centre_lines: is("sampling", "random"),
      calibration_lines: !is("sampling", "random") || is("calibration", "separate"),
    };
    for (const field of this.settings.fields) if (field.name in applies) field.row.hidden = !applies[field.name];
    if (marker) marker.row.hidden = !this.offers.marker_phantoms.includes(this.settings.find("phantom").text);
    this.changed();
  }

  fields() {
    return [this.choice, ...this.settings.fields];
  }

  order() {
    return { [this.file ? "file" : "preset"]: this.choice.text, settings: this.settings.values() };
  }
}
