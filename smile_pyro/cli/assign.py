"""``smile-pyro assign``."""

from argparse import Namespace

from smile_pyro.cli.fit import conclude, progress
from smile_pyro.cli.folder import RESULT, check_folder, saved_result, write_fit, write_scored
from smile_pyro.cli.inputs import apply_reviews, load_result
from smile_pyro.cli.reviewing import Plan
from smile_pyro.data.study import read_new_codes
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import count


def run(options: Namespace) -> None:
    """Place new codes with a saved result, and write what ``fit`` writes, for those codes alone."""
    if saved_result(options.result).resolve() == (options.out / RESULT).resolve():
        raise InputError("--out holds the fitted result, which would be lost. Choose another folder.")
    check_folder(options.out, options.overwrite)
    if not options.new.exists():
        raise InputError(f"There is no file or folder {options.new}. Check the path.")
    fitted = load_result(options)
    data = apply_reviews(read_new_codes(options.new, fitted.data), options)
    progress(options)(f"Assigning {count(len(data), 'code')}.")
    result, plan = fitted.assign(data), Plan.of(options)
    write_fit(result, options.out, overwrite=options.overwrite, parquet=options.parquet, plan=plan)
    write_scored(result, options.out, None, f"SMILE report: {options.new.resolve().name}", [], plan)
    conclude(result, None, [], options.out, options.quiet, plan)
