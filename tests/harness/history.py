"""A pool beside the list of states that a crash may legally leave it in."""

import stat

from harness.pools import contents, remove, write


class History:
    """Each change is one atomic step. `legal` runs from the last sync to the step under way."""

    def __init__(self, rng, scale):
        self.rng, self.scale = rng, scale
        self.legal = [{}]
        self.pool = None

    @property
    def state(self):
        return self.legal[-1]

    def files(self):
        return sorted(path for path, data in self.state.items() if data is not None)

    def step(self, action, changes):
        """`changes` maps paths to new content, or to False where the path goes."""
        after = {path: data for path, data in (self.state | changes).items() if data is not False}
        self.legal.append(after)
        try:
            action()
        except OSError:
            self.legal.pop()
            raise

    def write(self, path, length, start=0):
        if path not in self.state:
            self.step(lambda: write(self.pool, path, b""), {path: b""})
        old, data = self.state[path], self.rng.randbytes(length)
        new = old[:start].ljust(start, b"\0") + data + old[start + length :]
        self.step(lambda: write(self.pool, path, data, start), {path: new})

    def truncate(self, path, size):
        number, new = self.pool.tree.resolve(path), self.state[path][:size].ljust(size, b"\0")
        self.step(lambda: self.pool.files.truncate(number, size), {path: new})

    def remove(self, path):
        self.step(lambda: remove(self.pool, path), {path: False})

    def mkdir(self, path):
        tree = self.pool.tree
        self.step(lambda: tree.make(*tree.split(path), stat.S_IFDIR | 0o755, 0, 0), {path: None})

    def rename(self, old, new):
        tree, changes = self.pool.tree, {old: False} | {new: self.state[old]}
        self.step(lambda: tree.rename(tree.split(old), tree.split(new)), changes)

    def random_step(self):
        rng, files = self.rng, self.files()
        name = b"/%d" % rng.randrange(6)
        kind = rng.choice("wwwwtrm") if files else "w"
        if kind == "w":
            length = rng.randrange(1, rng.choice([100, 9000, 2 * self.scale]))
            self.write(name, length, rng.choice([0, rng.randrange(2 * self.scale)]))
        elif kind == "t":
            self.truncate(rng.choice(files), rng.randrange(self.scale))
        elif kind == "r":
            self.remove(rng.choice(files))
        else:
            self.rename(rng.choice(files), name)

    def sync(self):
        self.pool.store.sync()
        self.settled()

    def settled(self):
        del self.legal[:-1]

    def check(self, pool):
        """Returns the pool's state, which must be a legal one."""
        found = contents(pool)
        assert any(found == state for state in self.legal), (
            f"found {sizes(found)}, which is none of {[sizes(state) for state in self.legal]}"
        )
        return found


def sizes(state):
    return {path: None if data is None else len(data) for path, data in state.items()}
