"use strict";

// Grappelli focuses its search box, which would scroll the page past the banners and panels above.
document.addEventListener("DOMContentLoaded", () => {
  if (window.grappelli) window.grappelli.initSearchbar = () => {};
});

// Auto-refresh: fetch the page again, and put its rows and figures in place of those shown.
document.addEventListener("DOMContentLoaded", () => {
  const INTERVAL_MS = 3000;
  const TIMEOUT_MS = 20000;
  const ROWS_PER_PAGE = 50;
  const FORM = "#changelist-form, #grp-changelist-form";
  const toggle = document.getElementById("cs-refresh");
  if (!toggle) return;
  const boxes = (root) => [...root.querySelectorAll("input.action-select")];
  const shown = {};
  const warning = document.getElementById("cs-refresh-stopped");
  let refreshedAt = new Date();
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

  class SessionEnded extends Error {}

  async function load(url) {
    const response = await fetch(url, { redirect: "manual", signal: AbortSignal.timeout(TIMEOUT_MS) });
    // Without a session, the admin redirects to its login page. It also redirects a page past the end.
    if (response.type === "opaqueredirect" && new URL(url).searchParams.has("p")) {
      const firstPage = new URL(url);
      firstPage.searchParams.delete("p");
      return load(firstPage);
    }
    if (response.type === "opaqueredirect" || [401, 403].includes(response.status)) throw new SessionEnded();
    if (!response.ok) throw new Error(response.statusText);
    return new DOMParser().parseFromString(await response.text(), "text/html");
  }

  // A row that has not been replaced, because it is selected or a menu is open, gets its new status.
  async function updateStatuses(page) {
    const rowsById = (root) => boxes(root).map((box) => [box.value, box.closest("tr")]);
    const freshRows = new Map(rowsById(page));
    const shownRows = rowsById(document);
    const missing = shownRows.map(([id]) => id).filter((id) => !freshRows.has(id));
    while (missing.length) {
      const url = new URL(`?id__in=${missing.splice(0, ROWS_PER_PAGE)}`, location.href);
      for (const [id, row] of rowsById(await load(url))) freshRows.set(id, row);
    }
    for (const [id, row] of shownRows) {
      const cell = row.querySelector(".field-outcome");
      const freshCell = freshRows.get(id)?.querySelector(".field-outcome");
      if (!cell || cell.textContent === freshCell?.textContent) continue;
      cell.replaceChildren(...(freshCell?.childNodes ?? [toggle.dataset.csGone]));
      if (!freshRows.get(id)?.querySelector(".field-links button")) row.querySelector(".field-links button")?.remove();
    }
  }

  function warn(cause) {
    for (const each of warning.querySelectorAll("[data-cs-cause]")) each.hidden = each.dataset.csCause !== cause;
    warning.querySelector("[data-cs-last-refresh]").textContent = refreshedAt.toLocaleTimeString();
    warning.classList.add("cs-warning");
    warning.hidden = !toggle.checked;
  }

  async function refresh() {
    try {
      if (document.hidden) return;
      const page = await load(location.href);
      if (!toggle.checked) return;
      // Its rows are copied, because `replace` moves them into this document.
      const copy = page.cloneNode(true);
      replace("#cs-overview", page);
      replace("#cs-matching", page);
      replace("#changelist-search .quiet", page);
      if (!isUserChoosing()) replace(FORM, page, swapRows);
      await updateStatuses(copy);
      refreshedAt = new Date();
      warning.hidden = true;
    } catch (error) {
      warn(error instanceof SessionEnded ? "session" : "server");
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
    warning.hidden = true;
    if (toggle.checked) refresh();
  });
  toggle.checked = sessionStorage.getItem("cs-refresh") === "true";
  schedule();
});
