// Browsers never send the part of an address after #. This adds it to the address to return to.
if (location.hash.length > 1) {
  const withFragment = (to) => (to?.includes('#') ? to : (to || '/') + location.hash);
  for (const link of document.querySelectorAll('main a')) {
    const url = new URL(link.href);
    if (url.origin !== location.origin) continue;
    url.searchParams.set('rd', withFragment(url.searchParams.get('rd')));
    link.href = url;
  }
  for (const form of document.forms) {
    form.addEventListener('formdata', ({ formData }) => {
      formData.set('rd', withFragment(formData.get('rd')));
    });
  }
}
