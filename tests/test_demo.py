import pytest

from jaxsample import demo


def test_demo_prints_the_posterior_moments(capsys):
    demo.main()
    rows = [line for line in capsys.readouterr().out.splitlines() if ", " in line[:22]]
    assert len(rows) >= 3
    for row in rows:
        expected = (0.560140, 0.079154) if "linkage" in row else (-0.267691, 0.112778)
        assert [float(x) for x in row[22:].split()[:2]] == pytest.approx(expected, abs=7e-4)
