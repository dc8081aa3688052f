"""Every command has a manual page that groff accepts, with all of its options."""

import re
import subprocess

from click.testing import CliRunner

from ldpcfs.tools.commands import ldpcfs


def test_each_page_says_what_the_help_says(tmp_path):
    def run(*words):
        done = CliRunner().invoke(ldpcfs, words, prog_name="ldpcfs", catch_exceptions=False)
        assert done.exit_code == 0
        return done.stdout

    run("man", str(tmp_path))
    pending, seen = [()], set()
    while pending:
        words = pending.pop()
        page, help = tmp_path / "man1" / f"{'-'.join(['ldpcfs', *words])}.1", run(*words, "--help")
        command = ["groff", "-man", "-ww", "-Tascii", "-P-cbou", page]
        shown = subprocess.run(command, capture_output=True, text=True, check=True)
        assert shown.stderr == "" and " ".join(["ldpcfs", *words]) in shown.stdout
        assert [it for it in re.findall(r"^  (-\S+)", help, re.M) if it not in shown.stdout] == []
        commands = re.findall(r"^  (\S+)", help.partition("\nCommands:")[2], re.M)
        pending += [(*words, name) for name in commands]
        seen.add(page)
    assert seen == set(tmp_path.glob("man1/*")) > {tmp_path / "man1/ldpcfs-disk-add.1"}
