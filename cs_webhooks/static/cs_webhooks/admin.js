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
  button.dataset.csLabel ??= button.textContent;
  button.textContent = button.dataset.csDone;
  setTimeout(() => (button.textContent = button.dataset.csLabel), 2000);
});
