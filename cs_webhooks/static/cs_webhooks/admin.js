"use strict";

document.addEventListener("click", async (event) => {
  const button = event.target.closest("[data-cs-copy]");
  if (!button) return;

  async function readText() {
    if (!button.dataset.csWhole) return document.getElementById(button.dataset.csCopy).textContent;
    // The page shows only the start of this body. A redirect would lead to the login page.
    const response = await fetch(button.dataset.csWhole, { redirect: "error" });
    if (!response.ok) throw new Error(response.statusText);
    return response.text();
  }

  async function copy(text) {
    try {
      await navigator.clipboard.writeText(text);
      return true;
    } catch {
      // Without HTTPS there is no clipboard API. Copying a selection would alter its spaces.
      const fill = (copying) => {
        copying.clipboardData.setData("text/plain", text);
        copying.preventDefault();
      };
      document.addEventListener("copy", fill);
      getSelection().selectAllChildren(button);
      const copied = document.execCommand("copy");
      getSelection().removeAllRanges();
      document.removeEventListener("copy", fill);
      return copied;
    }
  }

  const copied = await readText().then(copy, () => false);
  button.dataset.csOriginalText ??= button.textContent;
  button.textContent = copied ? button.dataset.csDone : button.dataset.csFailed;
  setTimeout(() => (button.textContent = button.dataset.csOriginalText), 2000);
});

// From and To are text, so that they take a date with or without a time. Each gets a calendar.
document.addEventListener("DOMContentLoaded", () => {
  for (const field of document.querySelectorAll("[data-cs-calendar]")) {
    const picker = document.createElement("input");
    picker.type = "date";
    picker.setAttribute("aria-label", field.dataset.csCalendar);
    picker.addEventListener("click", () => picker.showPicker?.());
    picker.addEventListener("change", () => (field.value = picker.value));
    const icon = document.createElement("span");
    icon.className = "cs-calendar";
    icon.append(picker);
    field.closest("label").after(icon);
  }
});
