// The pages work without this. It only keeps the state of the fits up to date.
const fits = document.getElementById("fits");

async function follow() {
  const reply = document.hidden ? null : await fetch(fits.dataset.url).catch(() => null);
  if (reply?.redirected) return; // signed out
  if (reply?.ok) {
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html").body.firstChild;
    const shown = fits.firstElementChild;
    // Only the bar moves while a fit runs, so a screen reader is not told of it again and again.
    if (fresh.dataset.state !== shown.dataset.state) shown.replaceWith(fresh);
    else if (shown.querySelector("progress")) {
      shown.querySelector("progress").value = fresh.querySelector("progress").value;
    }
  }
  setTimeout(follow, fits.querySelector("progress") ? 700 : 2000);
}

if (fits) setTimeout(follow, 700);
