"use strict";

document.addEventListener("click", async (event) => {
  const button = event.target.closest("[data-cs-copy]");
  if (!button) return;
  const text = document.getElementById(button.dataset.csCopy).textContent;
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    // Without HTTPS there is no clipboard API. Copying a selection would alter its spaces.
    const fill = (copy) => {
      copy.clipboardData.setData("text/plain", text);
      copy.preventDefault();
    };
    document.addEventListener("copy", fill);
    getSelection().selectAllChildren(button);
    const copied = document.execCommand("copy");
    getSelection().removeAllRanges();
    document.removeEventListener("copy", fill);
    if (!copied) return;
  }
  button.dataset.csOriginalText ??= button.textContent;
  button.textContent = button.dataset.csDone;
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
