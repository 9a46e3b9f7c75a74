import pytest

from hw_drivers.limits import MAX_MESSAGE_BYTES

CELL = "/v1/cells/default"
ROUNDS, BEAM, REPORTS = f"{CELL}/rounds", f"{CELL}/beam", f"{CELL}/reports"
JSON = {"Content-Type": "application/json"}
RAMP = list(range(64))


def design(user, more=""):
    return f'{{"array":{{"elements":2,"bits":2}},"users":[{{"id":"a"{user}}}]{more}}}'


@pytest.fixture(autouse=True)
def _the_beam_stays(http):
    http.put(BEAM, json={"codes": RAMP}).raise_for_status()
    yield
    assert http.get(BEAM).json()["codes"] == RAMP


def assert_problem(answer, status, words):
    assert answer.headers["content-type"] == "application/problem+json"
    document = answer.json()
    assert (answer.status_code, document["status"]) == (status, status), document
    assert words in document["detail"]
    assert len(document["detail"]) < 1000


@pytest.mark.parametrize(
    ("method", "url", "body", "status", "words"),
    [
        ("POST", ROUNDS, "{", 400, "not valid JSON"),
        ("POST", ROUNDS, b'{"group":"\xff"}', 400, "not valid JSON"),
        ("POST", ROUNDS, "[" * 50_000, 400, "not valid JSON"),
        ("POST", ROUNDS, '{"max_probes":' + "9" * 5000 + "}", 400, "not valid JSON"),
        ("POST", ROUNDS, "[]", 422, "body"),
        ("POST", ROUNDS, '{"metod":"auto"}', 422, "metod: unknown field"),
        ("POST", ROUNDS, '{"\\ud800":1}', 422, "string"),
        ("POST", ROUNDS, '{"users":["\\ud800"]}', 422, "users[0]"),
        ("POST", ROUNDS, '{"method":"best"}', 422, "'subarray'"),
        ("POST", ROUNDS, '{"max_probes":NaN}', 422, "max_probes"),
        ("POST", ROUNDS, '{"max_probes":8193}', 422, "8192"),
        ("POST", ROUNDS, '{"max_probes":3,"method":"subarray"}', 422, "max_probes"),
        ("POST", ROUNDS, '{"apply":"no"}', 422, "apply"),
        ("POST", ROUNDS, '{"users":[]}', 422, "at least 1"),
        ("POST", ROUNDS, '{"users":["a","a"]}', 422, "twice"),
        ("POST", ROUNDS, f'{{"users":{list(range(257))}}}', 422, "256"),
        ("POST", ROUNDS, '{"users":["a"],"group":"g"}', 422, "not both"),
        ("POST", ROUNDS, "{" + ",".join(f'"{n}":0' for n in range(99_999)) + "}", 422, "too many"),
        ("POST", ROUNDS, '{"group":"nope"}', 404, "no group 'nope'"),
        ("POST", ROUNDS, '{"users":["ghost"]}', 409, "'ghost' is silent"),
        ("POST", "/v1/cells/nope/rounds", "{}", 404, "use one of default"),
        ("GET", f"{ROUNDS}/{2**63}", None, 422, "id"),
        ("GET", f"{ROUNDS}/999999", None, 404, "no record"),
        ("GET", f"{ROUNDS}?limit=0", None, 422, "limit"),
        ("GET", "/v1/events?cell=nope", None, 404, "no cell"),
        ("GET", "/v2", None, 404, "/docs"),
        ("DELETE", BEAM, None, 405, "DELETE"),
        ("PUT", BEAM, None, 422, "body"),
        ("PUT", BEAM, '{"codes":[1,2]}', 422, "64 codes"),
        ("PUT", BEAM, f'{{"codes":{[64] * 64}}}', 422, "0 to 63"),
        ("PUT", BEAM, f'{{"codes":{[10**30] * 64}}}', 422, "0 to 63"),
        ("PUT", BEAM, f'{{"codes":{[0.5] * 64}}}', 422, "codes[0]"),
        ("PUT", BEAM, f'{{"codes":{[0] * 64},"bits":2}}', 422, "has 6"),
        ("PUT", f"{CELL}/users/a", '{"offset_db":1e999}', 422, "finite"),
        ("PUT", f"{CELL}/users/a", '{"noise_dbm":4000}', 422, "noise_dbm"),
        ("PUT", f"{CELL}/users/{'x' * 129}", "{}", 422, "128"),
        ("PUT", f"{CELL}/groups/", '{"users":["a"]}', 422, "group"),
        ("POST", REPORTS, "{", 422, "not valid JSON"),
        ("POST", REPORTS, '{"sweep":1,"user":"a","rssi_dbm":[NaN]}', 422, "finite"),
        ("POST", REPORTS, '{"sweep":1,"user":"a","rssi_dbm":[2000000]}', 422, "dBm"),
        ("POST", "/v1/design", design(""), 422, "'a'"),
        ("POST", "/v1/design", design(',"angle_deg":Infinity'), 422, "finite"),
        ("POST", "/v1/design", design(',"channel":[[1,0]]'), 422, "'a'"),
        ("POST", "/v1/design", design(',"channel":[[1e308,0],[1,0]]'), 422, "scale"),
        ("POST", "/v1/design", design(',"rssi_dbm":[-60]'), 422, "'a'"),
        ("POST", "/v1/design", design(',"rssi_dbm":[-60]', ',"probes_deg":[[0]]'), 422, "[0]"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_bad_requests_get_a_problem_that_says_why(http, method, url, body, status, words):
    assert_problem(http.request(method, url, content=body, headers=JSON), status, words)


def test_a_form_is_told_to_be_json(http):
    assert_problem(http.post(ROUNDS, data={"method": "auto"}), 415, "application/json")


@pytest.mark.parametrize("url", [ROUNDS, REPORTS])
@pytest.mark.parametrize("chunked", [False, True])
def test_the_size_limit_holds_however_the_body_is_sent(http, url, chunked):
    def padded(size):
        body = (b"[]" if url == REPORTS else b'{"apply":false}').ljust(size)
        return iter([body]) if chunked else body

    assert http.post(url, content=padded(MAX_MESSAGE_BYTES), headers=JSON).is_success
    answer = http.post(url, content=padded(MAX_MESSAGE_BYTES + 1), headers=JSON)
    assert_problem(answer, 413, "8 MiB")
