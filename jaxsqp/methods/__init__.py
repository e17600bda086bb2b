"""The methods, and the table of their names."""

from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.interior_point import InteriorPoint
from jaxsqp.methods.matrix_free import MatrixFree
from jaxsqp.methods.papers.exact_lagrangian import ExactLagrangian
from jaxsqp.methods.papers.garcia_mangasarian import GarciaMangasarian
from jaxsqp.methods.papers.hager import Hager
from jaxsqp.methods.papers.he_diao_gao import HeDiaoGao
from jaxsqp.methods.papers.lucidi import Lucidi
from jaxsqp.methods.papers.tzallas_rustem import TzallasRustem
from jaxsqp.methods.sqp import SQP

METHODS: dict[str, Method] = {
    "sqp": SQP(),
    "interior-point": InteriorPoint(),
    "matrix-free": MatrixFree(),
    "lucidi": Lucidi(),
    "he-diao-gao": HeDiaoGao(),
    "tzallas-rustem": TzallasRustem(),
    "garcia-mangasarian": GarciaMangasarian(),
    "exact-lagrangian": ExactLagrangian(),
    "hager": Hager(),
}


def resolve(method: str | Method) -> Method:
    """The method's object, from its name or from itself. The caller has dealt with "auto"."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be a name or an object, not a class. Write {method.__name__}().")
    check_choice("method", method, ["auto", *METHODS])
    return METHODS[method]


def check_fit(method: Method, has_inequalities: bool) -> None:
    """Raise if the method cannot take this problem."""
    if has_inequalities and not method.takes_inequalities:
        others = ", ".join(repr(name) for name, other in METHODS.items() if other.takes_inequalities)
        raise ValueError(
            f"method={type(method).__name__} takes equalities only, but the problem has inequalities or bounds. "
            f"These methods take them: {others}."
        )
