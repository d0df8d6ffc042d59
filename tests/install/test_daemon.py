import json
import zipfile

import pytest

from tests.harness import ROOT, until

pytestmark = pytest.mark.timeout(900)


def counts_usage(http):
    account = http.put("/v1/accounts/acme", json={"email": "owner@example.com"}).json()
    assert (account["status"], account["plan"]) == ("trialing", "starter")
    event = {"workspace": "acme", "meter": "events", "quantity": 7_000}
    assert http.post("/v1/consume", json=event).json()["used"] == 7_000
    assert http.post("/v1/usage", json=event).status_code == 202
    until(lambda: http.get("/v1/accounts/acme").json()["meters"]["events"]["used"] == 14_000)
    link = http.post("/v1/accounts/acme/usage-link").json()["url"]
    assert "14,000" in http.get(link).text


def up_and_demo_work(installation, folder, variables=None, tallyd=("tallyd",)):
    def ask(*arguments):
        return json.loads(installation.run([*tallyd, *arguments, "--json"], folder, variables))

    with installation.up(folder, variables, tallyd) as http:
        counts_usage(http)
        ask("wait")
        [mail] = ask("emails")
        assert mail["kind"] == "quota_warning" and "14,000" in mail["html"]
    story = ask("demo")
    assert (len(story["accounts"]), story["parked"]) == (4, [])


@pytest.mark.parametrize("source", ["from_wheel", "from_git"])
def test_up_and_demo_work_in_a_new_environment(source, request, tmp_path):
    up_and_demo_work(request.getfixturevalue(source), tmp_path)


@pytest.mark.parametrize(
    ("tallyd", "variables"),
    [(["tallyd"], {}), (["python", "-m", "tallyd"], {}), (["tallyd"], {"PYTHONPATH": "."})],
    ids=["script", "module", "pythonpath"],
)
def test_they_work_in_the_folder_of_an_app_with_packages_of_the_same_names(
    from_wheel, tmp_path, tallyd, variables
):
    for name in ("jobs", "worker", "billing"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise RuntimeError('the app was imported')")
    up_and_demo_work(from_wheel, tmp_path, variables, tallyd)


def test_without_the_extra_it_runs_on_installed_servers_and_on_given_ones(install, urls, tmp_path):
    bare = install("--requirement", ROOT / "requirements.txt", cwd=ROOT)
    with bare.up(tmp_path, {}) as http:
        counts_usage(http)

    bare.run(["tallyd", "init"], tmp_path)
    with bare.up(tmp_path, urls) as http:
        counts_usage(http)


def test_the_wheel_carries_the_licence_and_only_the_product(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        [licence] = (archive.read(name) for name in names if name.endswith("/LICENSE"))
    assert licence == (ROOT / "LICENSE").read_bytes() == (ROOT / "client/LICENSE").read_bytes()
    folders = {name.partition("/")[0] for name in names if ".dist-info/" not in name}
    assert folders == {
        "billing",
        "jobs",
        "schedules",
        "tallyd",
        "tallyd_client",
        "tallyd_sandbox",
        "worker",
    }
