"use strict";

// Grappelli focuses its search box, which would scroll the page past the banners and panels above.
document.addEventListener("DOMContentLoaded", () => {
  if (window.grappelli) window.grappelli.initSearchbar = () => {};
});

// Auto-refresh: fetch the page again, and put its rows and figures in place of those shown.
document.addEventListener("DOMContentLoaded", () => {
  const INTERVAL_MS = 3000;
  const FORM = "#changelist-form, #grp-changelist-form";
  const toggle = document.getElementById("cs-refresh");
  if (!toggle) return;
  const boxes = (root) => [...root.querySelectorAll("input.action-select")];
  const shown = {};
  let timer;

  function replace(selector, page, swap = (old, fresh) => old.replaceWith(fresh)) {
    const [old, fresh] = [document, page].map((each) => each.querySelector(selector));
    if (!old || !fresh) return;
    // The markup always differs, by its CSRF token.
    const content = fresh.textContent + boxes(fresh).map((box) => box.value);
    if (content === shown[selector]) return;
    shown[selector] = content;
    const controls = (root) => [...root.querySelectorAll("a, button, input")];
    const name = (control) => control.href ?? control.formAction + control.value;
    const focused = controls(old).find((control) => control === document.activeElement);
    // A list that the user has unfolded, or folded, stays so.
    const unfolded = [...old.querySelectorAll("details")].map((each) => each.open);
    fresh.querySelectorAll("details").forEach((each, index) => (each.open = unfolded[index] ?? each.open));
    swap(old, fresh);
    if (focused) controls(fresh).find((each) => name(each) === name(focused))?.focus({ preventScroll: true });
  }

  // The whole form goes, because the admin's script keeps hold of the checkboxes that it found.
  function swapRows(old, fresh) {
    const selected = boxes(old).filter((box) => box.checked);
    const body = [...fresh.querySelectorAll("#result_list tbody")].pop();
    if (selected.length && !body) return;
    for (const box of selected) {
      if (boxes(fresh).some((each) => each.value === box.value)) continue;
      // A selected row stays, though newer ones have pushed it off the page.
      body.append(box.closest("tr").cloneNode(true));
    }
    const action = old.elements.action?.value;
    old.replaceWith(fresh);
    if (!boxes(fresh).length) return;
    fresh.querySelector(".action-counter")?.setAttribute("data-actions-icnt", boxes(fresh).length);
    // Only Unfold's version of the script reads `parent`.
    window.Actions?.(fresh.querySelectorAll("input.action-select"), { parent: fresh });
    for (const box of boxes(fresh)) box.checked = false;
    for (const box of boxes(fresh)) if (selected.some((each) => each.value === box.value)) box.click();
    if (!action) return;
    // Later, so that a theme's own script has taken over the new menu.
    setTimeout(() => {
      fresh.elements.action.value = action;
      fresh.elements.action.dispatchEvent(new Event("change"));
    });
  }

  // New rows must not join "all that match" unseen, nor close an open menu.
  function isUserChoosing() {
    const form = document.querySelector(FORM);
    const choosing = form.contains(document.activeElement) && document.activeElement.matches("select, [role=combobox]");
    return choosing || form.elements.select_across?.value === "1";
  }

  async function refresh() {
    try {
      if (document.hidden) return;
      const response = await fetch(location.href, { redirect: "error" });
      if (!response.ok) return;
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      if (!toggle.checked) return;
      replace("#cs-overview", page);
      replace("#cs-matching", page);
      replace("#changelist-search .quiet", page);
      if (!isUserChoosing()) replace(FORM, page, swapRows);
    } catch {
      // The server may be back by the next time.
    } finally {
      schedule();
    }
  }

  function schedule() {
    clearTimeout(timer);
    if (toggle.checked) timer = setTimeout(refresh, INTERVAL_MS);
  }

  toggle.closest("label").hidden = false;
  toggle.addEventListener("change", () => {
    sessionStorage.setItem("cs-refresh", toggle.checked);
    if (toggle.checked) refresh();
  });
  toggle.checked = sessionStorage.getItem("cs-refresh") === "true";
  schedule();
});
