"""Addresses, and the passwords that must not be kept with them."""

import json
import os
import shutil

import pytest

from dtrs_model import InputError
from dtrs_pipeline.addresses import address_of, split_password
from dtrs_pipeline.cli.options import sales_in, settings_for
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.pipeline import assert_whole, configure, run_stages


@pytest.mark.parametrize(
    ("given", "rest", "password"),
    [
        ("me:p%40ss@db:5432/shop", "me@db:5432/shop", "p@ss"),
        ("me:a@b/c:d@db/shop", "me@db/shop", "a@b/c:d"),
        ("me:a@b?#%z@db/shop", "me@db/shop", "a@b?#%z"),
        ("me:12?a=b@db/shop", "me@db/shop", "12?a=b"),
        ("me:12/ab@db/shop", "me@db/shop", "12/ab"),
        ("me:pw@[::1]:5432,db2/shop", "me@[::1]:5432,db2/shop", "pw"),
        ("me:pw@db/shop@2024", "me@db/shop@2024", "pw"),
        ("me:pw@db/shop?sslkey=/me@work/key", "me@db/shop?sslkey=/me@work/key", "pw"),
        ("me:pw@/shop?host=/run/pg", "me@/shop?host=/run/pg", "pw"),
        ("me@work.org:pw@db/shop", "me%40work.org@db/shop", "pw"),
        ("me@work.org:12@db:5432/shop", "me%40work.org@db:5432/shop", "12"),
        ("me@work.org@db/shop", "me%40work.org@db/shop", None),
        ("who?#:pw@db/shop", "who?#@db/shop", "pw"),
        ("north/me:pw@db/shop", "north%2Fme@db/shop", "pw"),
        (":pw@db", "db", "pw"),
        ("db/shop?password=x&sslmode=require", "db/shop?sslmode=require", "x"),
        ("db/shop?pass%77ord=x", "db/shop", "x"),
        ("me:first@db/shop?password=l@st", "me@db/shop", "l@st"),
        ("db:5432/shop?user=me@work", "db:5432/shop?user=me@work", None),
        ("db:5432?user=me@work", "db:5432?user=me%40work", None),
        ("me@db:5432/shop", "me@db:5432/shop", None),
        ("me:@db/shop", "me@db/shop", None),
    ],
)
def test_a_password_is_taken_out_of_an_address(given, rest, password):
    assert split_password(f"postgresql://{given}") == (f"postgresql://{rest}", password)
    assert split_password(f"postgresql://{rest}") == (f"postgresql://{rest}", None)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("postgresql://me@127.0.0.1/shop?sslpassword=secret", "sslpassword out of the address"),
        ("postgresql://me:secret/shop", "not of the form"),
        ("postgresql://me:secret%00@127.0.0.1/shop", "not of the form"),
        ("postgresql://127.0.0.1/shop?password=a&secret", "not of the form"),
        ("postgresql://me:secret@127.0.0.1/shop?usr=me@work", "not of the form"),
        ("jdbc:postgresql://me:secret@127.0.0.1/shop", "as a URL"),
        ("me:secret@127.0.0.1/shop", "as a URL"),
    ],
)
def test_a_doubtful_address_is_refused_without_repeating_it(given, message):
    with pytest.raises(InputError, match=message) as raised:
        split_password(address_of(given))
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize("key", ["input.data", "input.database", "outputs.database"])
def test_settings_with_a_password_are_refused_without_repeating_it(tmp_path, key):
    text = f'input.table = "sales"\n{key} = "postgres://me:secret@127.0.0.1/shop"'
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match="PGPASSWORD") as raised:
        Settings.read(tmp_path / "s.toml")
    assert "secret" not in str(raised.value)


def test_a_saved_password_is_used_once_more_and_lost(work, monkeypatch, caplog):
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if k != "PGPASSWORD"})
    saved = "postgresql://me@work:secret@127.0.0.1/shop"
    shutil.copytree(work / "outputs", earlier := work / "history/0001_2021-03")
    manifests = [work / "outputs/manifest.json", earlier / "manifest.json"]
    for path in (*manifests, work / "records/published_outputs.json"):
        stored = json.loads(path.read_text())
        stored["settings"]["outputs"] |= {"database": saved, "database_schema": "plans"}
        path.write_text(json.dumps(stored))
    own = f"[outputs]\n# Ours\ndatabase = '{saved}'\ndatabase_schema = 'plans'"
    (work / "dtrs.toml").write_text((work / "dtrs.toml").read_text().replace("[outputs]", own))

    inputs = sales_in(str(work.parent / "sales.csv"), None, None)
    settings = settings_for(work, None, inputs, {})
    assert settings.outputs.database == "postgresql://me%40work@127.0.0.1/shop"
    assert os.environ["PGPASSWORD"] == "secret"
    assert "held a password" in caplog.text
    assert "# Ours" in (work / "dtrs.toml").read_text()
    assert not [p for p in work.rglob("*") if p.is_file() and b":secret@" in p.read_bytes()]

    configure(work, outputs={"database": None, "database_schema": None})
    run_stages(Workspace.open(work).root)
    assert assert_whole(work / "outputs")["number"] == 1
