import zipfile

PACKAGES = {"relay_gym": ".", "relay_baselines": "baselines", "relay_agents": "agents"}


def test_the_wheel_holds_every_file_of_the_three_packages_and_nothing_else(source, wheel):
    expected = {
        path.relative_to(source / root).as_posix()
        for package, root in PACKAGES.items()
        for path in (source / root / package).rglob("*")
        if path.is_file()
    }
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert shipped == expected
    assert {f"{package}/py.typed" for package in PACKAGES} <= shipped


def test_the_sdist_holds_every_file_of_the_project(source, unpacked_sdist):
    files = [path.relative_to(source) for path in source.rglob("*") if path.is_file()]
    wanted = [path for path in files if not path.parts[0].startswith(".git")]
    assert [path for path in wanted if not (unpacked_sdist / path).is_file()] == []
