"use strict";

document.addEventListener("click", async (event) => {
  const button = event.target.closest("[data-cs-copy]");
  if (!button) return;
  const source = document.getElementById(button.dataset.csCopy);
  try {
    await navigator.clipboard.writeText(source.textContent);
  } catch {
    // Without HTTPS there is no clipboard API.
    getSelection().selectAllChildren(source);
    if (!document.execCommand("copy")) return;
  }
  button.dataset.csLabel ??= button.textContent;
  button.textContent = button.dataset.csDone;
  setTimeout(() => (button.textContent = button.dataset.csLabel), 2000);
});

// At phone width each row is a card, whose cells need their column's name.
document.addEventListener("DOMContentLoaded", () => {
  const names = [...document.querySelectorAll(".cs-log #result_list thead th")];
  for (const row of document.querySelectorAll(".cs-log #result_list tbody tr")) {
    [...row.cells].forEach((cell, index) => (cell.dataset.csName = names[index].textContent.trim()));
  }
});
