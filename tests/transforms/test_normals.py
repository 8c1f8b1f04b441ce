import jaxvr as vr
from tests.support import assert_near


def test_a_function_of_normals(key):
    assert_near(vr.estimate(key, vr.from_normals(lambda z, s: s * z @ z, dim=3), n=10_000, args=(2.0,)), 6)
