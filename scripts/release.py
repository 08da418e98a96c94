"""Make a release: tag it, and build the source distribution, the wheel, the conda recipe and the manual in dist/.

    python scripts/release.py 0.3.0    records that version in a commit, tags it v0.3.0, and builds it
    python scripts/release.py          only builds what is checked out

It needs the extras `test` and `release`. It pushes and uploads nothing; CONTRIBUTING.md gives those steps.
"""

import argparse
import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VERSION_FILE, RECIPE = ROOT / "bigfam/version.py", ROOT / "conda/meta.yaml"
# It finds the version in both files.
VERSION_ASSIGNMENT = re.compile(r'(?<=^__version__ = ")[^"]+|(?<=set version = ")[^"]+', re.MULTILINE)


def run(*command: str | Path) -> str:
    """Run a command in the checkout and return its output. Exit with that output if it fails."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=ROOT, env=environment, text=True, capture_output=True)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}This failed: {' '.join(map(str, command))}")
    return done.stdout


def current_version() -> str:
    return VERSION_ASSIGNMENT.findall(VERSION_FILE.read_text())[0]


def check_releasable(version: str) -> None:
    """Exit unless `version` is well formed, is not below the current one and has no tag, and all is committed."""
    if not re.fullmatch(r"\d+\.\d+\.\d+", version):
        sys.exit(f"{version} is not a version. Give three numbers, as in 1.2.0.")
    if [*map(int, version.split("."))] < [*map(int, current_version().split("."))]:
        sys.exit(f"{version} is below the current version, {current_version()}. Give a higher one.")
    if run("git", "tag", "--list", f"v{version}"):
        sys.exit(f"The tag v{version} exists already. Give a higher version, or none to build that one again.")
    if run("git", "status", "--porcelain"):
        sys.exit("The checkout has changes that are not committed. Commit or remove them first.")


def record(version: str) -> None:
    """Write the version into the sources, and add the public interface to the list that later releases must keep."""
    for path in (VERSION_FILE, RECIPE):
        path.write_text(VERSION_ASSIGNMENT.sub(version, path.read_text()))
    run(sys.executable, "tests/surface.py")


def build(folder: Path, source_url: str | None) -> None:
    """Build everything in `folder`. The wheel is built from the source distribution, which shows that to be whole."""
    version = current_version()
    run(sys.executable, "-m", "build", "--outdir", folder)
    source, wheel = folder / f"bigfam-{version}.tar.gz", folder / f"bigfam-{version}-py3-none-any.whl"
    run(sys.executable, "-m", "twine", "check", "--strict", source, wheel)
    run(sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder / "manual")
    location = f"  url: {source_url or source.as_uri()}\n  sha256: {hashlib.sha256(source.read_bytes()).hexdigest()}\n"
    shutil.rmtree(folder / "conda", ignore_errors=True)
    (folder / "conda").mkdir()
    (folder / "conda/meta.yaml").write_text(RECIPE.read_text().replace("  path: ..\n", location))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("version", nargs="?", help="the new version, such as 0.3.0")
    parser.add_argument("--source-url", help="where the source distribution will be published, for the conda recipe")
    parser.add_argument("--out", type=Path, default=ROOT / "dist", help="where to build")
    arguments = parser.parse_args()
    if version := arguments.version:
        check_releasable(version)
    try:
        if version:
            record(version)
        build(arguments.out.resolve(), arguments.source_url)
    except BaseException:
        if version:  # nothing was uncommitted before, so this undoes only the changes of `record`
            run("git", "checkout", "--", VERSION_FILE, RECIPE, "tests/released.txt")
        raise
    if version:
        run("git", "commit", "--all", "--allow-empty", "--message", f"Release {version}")
        run("git", "tag", "--annotate", f"v{version}", "--message", f"bigfam {version}")
    print(f"Built bigfam {current_version()} in {arguments.out}" + (f", and tagged v{version}." if version else "."))


if __name__ == "__main__":
    main()
