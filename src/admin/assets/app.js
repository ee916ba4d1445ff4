// @ts-check
// Keeps the parts marked data-live current. Nothing that takes typing is among them.
"use strict";

const EVERY_MS = 3000;
const pulse = document.getElementById("pulse");
let isPressing = false;

// Replacing a button between press and release would swallow the click.
addEventListener("pointerdown", () => (isPressing = true));
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => (isPressing = false));

/** @param {string} text @param {boolean} isLive */
function say(text, isLive) {
  if (!pulse || pulse.textContent === text) return;
  pulse.textContent = text;
  pulse.className = isLive ? "live" : "lost";
}

/** @param {Element} part @param {Element | null} fresh */
function update(part, fresh) {
  const selection = getSelection();
  const isSelected = selection && !selection.isCollapsed && part.contains(selection.anchorNode);
  if (!fresh || isPressing || isSelected || fresh.innerHTML === part.innerHTML) return;
  const focused = part.contains(document.activeElement) && document.activeElement?.getAttribute("data-key");
  part.replaceChildren(...fresh.childNodes);
  const again = focused && part.querySelector(`[data-key="${CSS.escape(focused)}"]`);
  if (again instanceof HTMLElement) again.focus({ preventScroll: true });
}

async function refresh() {
  try {
    if (document.hidden) return;
    const reply = await fetch(location.pathname + location.search, { headers: { "X-Refresh": "1" }, signal: AbortSignal.timeout(10000) });
    if (!reply.ok) return say(reply.status === 401 ? "Logged out: reload" : "Not updating", false);
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    for (const part of document.querySelectorAll("[data-live]")) update(part, page.getElementById(part.id));
    say("Live", true);
  } catch {
    say("Proxy unreachable", false);
  } finally {
    setTimeout(refresh, EVERY_MS);
  }
}

if (document.querySelector("[data-live]")) {
  say("Live", true);
  setTimeout(refresh, EVERY_MS);
}

const copy = document.getElementById("copy");
if (copy && navigator.clipboard) {
  copy.hidden = false;
  copy.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById("shown")?.textContent ?? "");
    copy.textContent = "Copied";
  });
}

// The back button must not bring a secret back.
addEventListener("pagehide", () => document.getElementById("notice")?.remove());
