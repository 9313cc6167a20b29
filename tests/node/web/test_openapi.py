import jsonschema

from fedsitl import Release, Result
from fedsitl.node.web.openapi import RELEASE
from fedsitl_target.api.examples import EXAMPLES


def test_every_json_body_has_an_example_that_fits_its_schema(api):
    document, checked = api.get("/openapi.json").json(), 0
    for path, operations in document["paths"].items():
        for operation in operations.values():
            for part in (operation.get("requestBody", {}), *operation["responses"].values()):
                for media, body in part.get("content", {}).items():
                    if not (media.endswith("json") and "ndjson" not in media and "/v1" in path):
                        continue
                    schema = body["schema"].get("anyOf", [body["schema"]])[0]
                    named = document["components"]["schemas"].get(
                        schema.get("$ref", "").split("/")[-1], {}
                    )
                    example = body.get("example") or named["examples"][0]
                    jsonschema.Draft202012Validator(
                        schema | {"components": document["components"]}
                    ).validate(example)
                    checked += 1
    assert checked > 80


def test_the_example_documents_are_consistent():
    assert Release.model_validate(RELEASE).gamma.shape == (2, 3)
    assert len(Result.model_validate(EXAMPLES["Result"]).coefficients("gfr", 0.1)) == 51
