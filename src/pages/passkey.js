// Asks the browser for a passkey, and posts its answer with the form that has `data-passkey`.
{
  const form = document.querySelector('form[data-passkey]');
  const problem = form.querySelector('[role=alert]');
  const button = form.querySelector('button');
  const bytes = (text) =>
    Uint8Array.from(atob(text.replaceAll('-', '+').replaceAll('_', '/')), (c) => c.charCodeAt(0));
  const text = (buffer) =>
    buffer &&
    btoa(String.fromCharCode(...new Uint8Array(buffer)))
      .replaceAll('+', '-')
      .replaceAll('/', '_')
      .replaceAll('=', '');

  let earlier;
  const ask = async (mediation) => {
    // A browser takes one request at a time, and the one for autofill never ends by itself.
    earlier?.abort();
    earlier = new AbortController();
    const publicKey = JSON.parse(form.dataset.options);
    publicKey.challenge = bytes(publicKey.challenge);
    for (const named of [publicKey.user, publicKey.allowCredentials, publicKey.excludeCredentials].flat()) {
      if (named) named.id = bytes(named.id);
    }
    const options = { publicKey, mediation, signal: earlier.signal };
    const { id, rawId, type, response } = await navigator.credentials[form.dataset.passkey](options);
    const names = ['clientDataJSON', 'attestationObject', 'authenticatorData', 'signature', 'userHandle'];
    const parts = Object.fromEntries(names.map((name) => [name, text(response[name])]));
    const credential = { id, rawId: text(rawId), type, response: parts, extensions: {} };
    form.elements.credential.value = JSON.stringify(credential);
    if (document.querySelector('[name=remember]:checked')) form.elements.remember.value = 'on';
    form.submit();
  };
  const offerAutofill = async () => {
    const field = document.querySelector('[autocomplete$=webauthn]');
    if (field && (await PublicKeyCredential.isConditionalMediationAvailable?.())) await ask('conditional');
  };

  if (window.PublicKeyCredential) {
    problem.hidden = true;
    button.disabled = false;
    form.addEventListener('submit', (event) => {
      event.preventDefault();
      ask().catch(({ name }) => {
        if (name === 'AbortError') return;
        problem.textContent =
          name === 'InvalidStateError'
            ? 'This device has a passkey for your account already.'
            : 'No passkey was used. You can try again.';
        problem.hidden = false;
        offerAutofill().catch(() => {});
      });
    });
    offerAutofill().catch(() => {});
  }
}
