"""Store what users of a release may have stored. Run it once, with that release installed:

    python tests/compatibility/freeze.py tests/compatibility/VERSION

The folder is never edited afterwards. A later release gets a folder of its own, which the tests
find by themselves. Use Python 3.11, since some pickles hold its bytecode.
"""

import json
import lzma
import os
import shutil
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent


def write_json(name, content):
    Path(f"{name}.json").write_text(json.dumps(content, separators=(",", ":")) + "\n")


def freeze(folder):
    from compatibility import released
    from compatibility.freezing import answers, folders, interface, paths, pickles

    shutil.copytree(HERE / "freezing/inputs", folder, ignore=shutil.ignore_patterns("__pycache__"))
    os.chdir(folder)
    sys.path.append(str(Path.cwd()))
    paths.leave_out_of_pickles()

    figures = folders.store_all()
    figures |= {"zips": pickles.store_zips(), "envs": pickles.store_envs()}
    figures |= pickles.store_policies()
    objects, boards = answers.store_objects(), answers.store_leaderboards()
    write_json("figures", figures)
    write_json("objects", objects)
    write_json("leaderboards", boards)
    write_json("commands", answers.commands())
    write_json("interface", interface.described(objects))
    np.savez_compressed("episodes.npz", **released.seeded_episodes())

    shutil.rmtree("__pycache__", ignore_errors=True)
    for path in [*Path().rglob(".lock")]:
        path.unlink()
    paths.require_none(Path.cwd())
    for path in [*Path().glob("*.pickle"), Path("report.zip")]:  # to a fifth of their size
        Path(f"{path}.xz").write_bytes(lzma.compress(path.read_bytes()))
        path.unlink()


if __name__ == "__main__":
    sys.path[0] = str(HERE.parent)  # as for the tests
    freeze(sys.argv[1])
