"""The basis of the null-space method for a dense KKT system (Nocedal and Wright, 2006, section 16.2).

For active constraints with normals N, the n columns of one square matrix are of two kinds:

    active columns Y, with NY = I     a move along one changes its own constraint by one, and no other
    free columns Z, with NZ = 0       a move along one changes no active constraint

`eliminate` finds them from N alone. `make_conjugate`, applied to each free column in turn, then makes Z'HZ diagonal and
Y'HZ zero, after which a solve is a few matrix-vector products. A column's index is called its *slot*.

Both the active-set method and the derivative of a solution use these. They differ in what they do where a free column
has no positive curvature: the first adds some, and the second must leave H as it is.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import LONG, argmax, gather, norm_inf, one_hot, pick
from jaxsqp.tolerances import rank_tolerance
from jaxsqp.tracing import jnp, lax

# A large tableau is limited by its stores, so one pass over it makes this many exchanges.
EXCHANGES = 3


class Basis(NamedTuple):
    """The columns, and which constraint owns which. The bounds are numbered after the m rows.

    Attributes:
        owner: for each column its constraint, or -1 if it is free.
        slot: for each constraint its column, or -1 if it has none.
    """

    columns: Array
    owner: Array
    slot: Array

    @classmethod
    def of(cls, columns: Array, owner: Array, count: int) -> "Basis":
        """With the slots of the first `count` constraints."""
        is_owner = owner == lax.iota(jnp.int32, count)[:, None]
        slot = jnp.max(jnp.where(is_owner, lax.iota(jnp.int32, owner.size), -1), axis=1)
        return cls(columns=columns, owner=owner, slot=slot)

    @property
    def free(self) -> Array:
        """Which columns belong to Z."""
        return self.owner < 0

    @property
    def active(self) -> Array:
        """Which constraints own a column."""
        return self.slot >= 0

    def by_constraint(self, by_slot: Array) -> Array:
        """For each constraint the entry of its column, or zero."""
        return jnp.where(self.active, gather(by_slot, jnp.maximum(self.slot, 0)), 0)

    def by_slot(self, by_constraint: Array) -> Array:
        """For each column the entry of its constraint, or zero."""
        if not by_constraint.size:
            return jnp.zeros(self.owner.size, by_constraint.dtype)
        return jnp.where(self.free, 0, gather(by_constraint, jnp.maximum(self.owner, 0)))


def column(matrix: Array, index: Array) -> Array:
    return pick(matrix, index, axis=1)


def with_column(matrix: Array, index: Array, vector: Array) -> Array:
    if vector.size < LONG:
        return jnp.where(one_hot(index, vector.size), vector[:, None], matrix)
    return lax.dynamic_update_index_in_dim(matrix, vector, index, 1, allow_negative_indices=False)


def make_conjugate(columns: Array, vector: Array, couplings: Array, inverse_curvature: Array) -> Array:
    """c − v·(v'Hc)/(v'Hv) for each column c, given the `couplings` v'Hc. The caller then puts v in its own slot."""
    return columns - vector[:, None] * (couplings * inverse_curvature)


class Queue(NamedTuple):
    """The entries of a mask, for a loop that visits only those that are set. Its size marks the end."""

    indices: Array

    @classmethod
    def of(cls, mask: Array) -> "Queue":
        return cls(jnp.where(mask, lax.iota(jnp.int32, mask.size), mask.size))

    def after(self, index: Array | int) -> Array:
        return jnp.min(jnp.where(self.indices > index, self.indices, self.indices.size))

    def first(self) -> Array:
        return self.after(-1)


class _RankOne(NamedTuple):
    """An outer product that is still to be added to the tableau."""

    left: Array
    right: Array


class _Elimination(NamedTuple):
    """`tableau` gives each row in terms of the slots' owners and free variables. `row` is the next to be exchanged."""

    tableau: Array
    owner: Array
    row: Array


def eliminate(normals: Array, wanted: Array, fixed: Array, dependence: Array | float) -> Basis:
    """A basis for the `fixed` variables and the `wanted` rows, less any row that depends on earlier ones.

    It is Gauss-Jordan elimination with partial pivoting, in which each row in turn is exchanged for a free variable.
    A fixed variable costs nothing. The rows must have a length of about one. A row is dependent if it has no pivot
    above `dependence`, or above the rank tolerance.
    """
    m, n = normals.shape
    slots = lax.iota(jnp.int32, n)
    owner = jnp.where(fixed, m + slots, -1)
    columns = jnp.eye(n, dtype=normals.dtype)
    if m:
        tableau, owner = _exchange_rows(normals, Queue.of(wanted), owner, dependence)
        # The row that was exchanged for a variable now gives that variable. Any other variable is its own slot.
        is_exchanged = (owner >= 0) & (owner < m)
        columns = jnp.where(is_exchanged[:, None], gather(tableau, jnp.where(is_exchanged, owner, 0)), columns)
    slot_of_row = Basis.of(columns, owner, m).slot
    slot_of_bound = jnp.where(owner >= m, slots, -1)
    return Basis(columns=columns, owner=owner, slot=jnp.concatenate([slot_of_row, slot_of_bound]))


def _exchange_rows(normals: Array, queue: Queue, owner: Array, dependence: Array | float) -> tuple[Array, Array]:
    """The tableau and the owners, after an exchange for each row in the queue."""
    m = len(normals)

    def one_pass(old: _Elimination) -> _Elimination:
        owner, row = old.owner, old.row
        pending: list[_RankOne] = []
        for _ in range(EXCHANGES if m >= LONG else 1):
            update, owner = _exchange(old.tableau, pending, owner, row, dependence)
            pending.append(update)
            row = queue.after(row)
        tableau = sum((update.left[:, None] * update.right for update in pending), old.tableau)
        return _Elimination(tableau=tableau, owner=owner, row=row)

    start = _Elimination(tableau=normals, owner=owner, row=queue.first())
    end = lax.while_loop(lambda state: state.row < m, one_pass, start)
    return end.tableau, end.owner


def _exchange(
    tableau: Array, pending: list[_RankOne], owner: Array, index: Array, dependence: Array | float
) -> tuple[_RankOne, Array]:
    """The update that exchanges this row for the free variable with the largest pivot, and the new owners."""
    m, n = tableau.shape
    pivot_row = sum((pick(update.left, index) * update.right for update in pending), pick(tableau, index))
    slot = argmax(jnp.where(owner < 0, jnp.abs(pivot_row), -1))
    pivot = pick(pivot_row, slot)
    pivot_column = sum((update.left * pick(update.right, slot) for update in pending), column(tableau, slot))

    least_pivot = jnp.maximum(dependence, rank_tolerance(pivot_row) * jnp.maximum(1, norm_inf(pivot_row)))
    is_independent = (index < m) & (pick(owner, slot) < 0) & (jnp.abs(pivot) > least_pivot)
    taken = one_hot(jnp.where(is_independent, slot, -1), n)
    # With the two ones added, a single outer product also gives the pivot's own row and column their new values.
    update = _RankOne(
        left=pivot_column + one_hot(index, m),
        right=(taken - pivot_row) * jnp.where(is_independent, 1 / pivot, 0),
    )
    return update, jnp.where(taken, index, owner)
