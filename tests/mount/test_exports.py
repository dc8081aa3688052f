"""The mount under another filesystem: overlayfs, Samba and an NFS server.

Each script runs in namespaces of its own, so its server has only a private loopback, and no process
or mount outlives it. It runs before a remount with `write`, and after it with `check`.
"""

import random
import subprocess
import tempfile

import pytest

from harness.mounts import MIB, uncached
from harness.privileges import rooted

_PRIVATE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
_PRIVATE += ["--propagation", "private"]
_PRELUDE = """
PATH=$PATH:/usr/sbin; ip link set lo up; mount -t tmpfs none /run
# A copy of another test's mount would keep it busy.
for point in $(findmnt -rn -o TARGET | grep -F "$2/" | grep -vF "$PWD/" | sort -r); do
    [[ $PWD == $point/* ]] || umount --lazy --no-canonicalize --internal-only $point || true
done
await() { for _ in $(seq 200); do "$@" && return; sleep 0.1; done; false; }
"""
_OVERLAY = """
mkdir -p lower/dir/inner lower/moved mnt/share mnt/work merged
if [ $1 = write ]; then cp data lower/big; touch lower/{deleted,renamed,dir/inner/f,moved/f}; fi
mount -t overlay -o lowerdir=lower,upperdir=mnt/share,workdir=mnt/work,redirect_dir=on none merged
if [ $1 = write ]; then
    chmod 600 merged/big; rm -r merged/{deleted,dir}; mkdir merged/dir
    mv merged/renamed merged/name; mv merged/moved merged/there
fi
cmp data merged/big
test "$(cd merged; echo * dir/* there/*)" = 'big dir name there dir/* there/f'
umount merged
"""
_SAMBA = """
mkdir -p mnt/share samba
cat >smb.conf <<END
[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = 4445
map to guest = bad user
guest account = root
load printers = no
log file = $PWD/samba/log
$(for it in private lock state cache pid; do echo "$it directory = $PWD/samba"; done)
private dir = $PWD/samba
ncalrpc dir = $PWD/samba/rpc
[share]
path = $PWD/mnt/share
guest ok = yes
read only = no
END
smbd --foreground --configfile smb.conf &
client() { smbclient --configfile smb.conf -N -p 4445 //127.0.0.1/share -c "$1"; }
await client ls
if [ $1 = write ]; then
    client 'mkdir d; put data d/first; rename d/first big; put data d/gone; del d/gone; rmdir d'
fi
client 'get big back'; cmp data back; test "$(ls mnt/share)" = big
"""
_NFS = """
mkdir -p mnt/share/many ganesha
cat >ganesha.conf <<END
NFS_CORE_PARAM {
    Bind_addr = 127.0.0.1; Protocols = 3; Mount_Path_Pseudo = true;
    Enable_NLM = false; Enable_RQUOTA = false;
}
NFS_KRB5 { Active_krb5 = false; }
NFSv4 { Graceless = true; RecoveryRoot = "$PWD/ganesha"; }
EXPORT {
    Export_Id = 1; Path = "$PWD/mnt/share"; Pseudo = /share; Access_Type = RW; SecType = sys;
    Squash = No_Root_Squash; Protocols = 3; FSAL { Name = VFS; }
}
END
if [ $1 = write ]; then touch mnt/share/many/{1..700}; fi
ip address add 127.0.0.2/8 dev lo  # With only the usual one, it takes IPv4 to be absent.
rpcbind -f &
await rpcinfo -p 127.0.0.1
ganesha.nfsd -F -f $PWD/ganesha.conf -p $PWD/ganesha/pid -L STDERR &
url() { echo "nfs://127.0.0.1/share/$1"; }
await nfs-ls nfs://127.0.0.1/share
if [ $1 = write ]; then nfs-cp data "$(url big)"; fi
nfs-cat "$(url big)" | cmp data
test "$(nfs-ls "$(url many)" | awk '{print $NF}' | sort -n)" = "$(seq 700)"
"""
SCRIPTS = {"overlayfs": _OVERLAY, "samba": _SAMBA, "nfs": _NFS}


@pytest.mark.parametrize("kind", SCRIPTS)
@rooted
def test_files_written_through_it_are_intact_after_a_remount(site, kind):
    data = random.Random(0).randbytes(7 * MIB + 5)
    (site.root / "data").write_bytes(data)
    site.create()
    temporary = tempfile.gettempdir()
    for phase in "write", "check":
        site.mount("allow_other,dev")
        command = [*_PRIVATE, "bash", "-exc", _PRELUDE + SCRIPTS[kind], kind, phase, temporary]
        done = subprocess.run(command, cwd=site.root, capture_output=True, text=True, timeout=100)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
        assert uncached(site.mnt / "share/big") == data
        site.unmount()
