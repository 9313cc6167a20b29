const place = document.getElementById("api");
SwaggerUIBundle({
  url: place.dataset.url,
  domNode: place,
  validatorUrl: null, // it would send the description to a server outside
  defaultModelsExpandDepth: 0,
});
