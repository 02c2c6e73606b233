// The console's phone. The handset runs in the server, so this script only sends key presses to `/v1/phone`
// and polls the display.

import { byId, call, make } from "./common.js";

const form = byId("phone");
const HINTS = { idle: "Dial a code, or wait for a push.", waiting: "…" };
/**
 * Whether the phone is switched on. It stays off until its first use, so that merely opening the console does
 * not register a test number.
 */
let isOn = false;

function show({ state, text, warning }) {
  const words = text || HINTS[state] || "";
  byId("display").dataset.state = state;
  if (byId("display").textContent !== words) byId("display").textContent = words;
  byId("screen-warning").textContent = warning ? `Warning: ${warning}.` : "";
  byId("screen-warning").hidden = !warning;
  form.keys.placeholder = state === "prompt" ? "Answer" : "*135#";
}

/** Sends an action to the handset, and shows its display. An empty action only reads the display. */
const press = (keys) => call("/v1/phone", { number: form.number.value, ...keys }).then(show, (error) => show({ state: "error", text: error.message }));

/** Updates the list of test numbers if it has changed. The phone is disabled while the list is empty. */
export function setNumbers(numbers) {
  if (form.dataset.numbers === numbers.join()) return;
  form.dataset.numbers = numbers.join();
  form.number.replaceChildren(...numbers.map((number) => make("option", {}, number)));
  [...form.elements].forEach((control) => (control.disabled = !numbers.length));
  show({ state: "idle", text: numbers.length ? "Off. Press a key to switch on." : "List a number in http.test_numbers to use this phone." });
}

for (const key of "123456789*0#") {
  const button = make("button", { type: "button", tabindex: "-1" }, key);
  button.addEventListener("click", () => (form.keys.value += key));
  byId("keypad").append(button);
}
["input", "click"].forEach((kind) => form.addEventListener(kind, () => (isOn = Boolean(form.number.value))));
form.addEventListener("submit", (event) => {
  event.preventDefault();
  if (form.keys.value) press({ send: form.keys.value });
  form.keys.value = "";
});
byId("end").addEventListener("click", () => press({ hang_up: true }));
setInterval(() => isOn && press({}), 400);
