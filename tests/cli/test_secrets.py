"""No message shows a password, and no door is open by default."""

from pathlib import Path

import pytest

SECRET = "hunter2"
PASSWORDS = [SECRET, f"a/{SECRET}+b", f"a@{SECRET}", f"a#b?{SECRET}", f"{SECRET}{'x' * 300}"]
CONFIG = '[listen]\naddress = "tcp://127.0.0.1:5600"\n[output]\n'


@pytest.mark.parametrize("password", PASSWORDS)
def test_no_message_shows_a_password(cli, password):
    address = f"me:{password}@127.0.0.1:9"
    results = [cli("query", f"{scheme}://{address}/x") for scheme in ("gs", "HTTP")]
    results += [
        cli("decode", f"ftp://{address}"),
        cli("decode", "a", "--sf", f"x://{address}"),
        cli(f"mqtt://{address}"),
    ]
    results += [cli("query", "a", "b", f"--out=s3://{address}"), cli("query", address)]
    for line in (
        f'mqtt = [["mqtt://{address}"]]', f'mqtt = {{ password = "{password}" }}', f'mqtt = "http://{address}"',
        f'udp = "mqtt://{address}x"', f'json = "{address}"', f'keep_days = {{ secret = "{password}" }}',
    ):  # fmt: skip
        Path("serve.toml").write_text(f'{CONFIG}path = "frames"\n{line}')
        results.append(cli("serve", "serve.toml", "--check"))
    for result in results:
        assert result.code == 2 and SECRET not in result.err + result.out, result.err


def test_a_scheme_in_capitals_shows_no_password_either(cli):
    result = cli("query", f"S3://KEY:{SECRET}@bucket?unknown=1")
    assert result.code == 2 and SECRET not in result.err


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1"])
def test_listening_beyond_loopback_needs_keys_or_leave(cli, host):
    Path("serve.toml").write_text(config := f'[output]\npath = "frames"\n[listen]\naddress = "tcp://{host}:5600"\n')
    cli("serve", "serve.toml", "--check").refused("open = true", "keygen")
    Path("serve.toml").write_text(config + "open = true")
    assert cli("serve", "serve.toml", "--check").code == 0
