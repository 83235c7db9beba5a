from pathlib import Path

from sepconv_lab.utils import storage


def test_a_rename_waits_for_a_reader_on_windows(monkeypatch, tmp_path):
    def busy_twice(self, target):
        if len(attempts := busy_twice.__dict__.setdefault("attempts", [])) < 2:
            attempts.append(target)
            raise PermissionError(13, "Access is denied")
        return real(self, target)

    real = Path.replace
    monkeypatch.setattr(Path, "replace", busy_twice)
    monkeypatch.setattr(storage, "sys", type("Windows", (), {"platform": "win32"}))
    storage.write_bytes(tmp_path / "file", b"whole")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"whole"]
