// Posts each body in turn with the standard client, and prints the answers.
const [url, ...bodies] = process.argv.slice(2);
for (const body of bodies) {
  const response = await fetch(url, { method: "POST", body });
  console.log(await response.text());
}
