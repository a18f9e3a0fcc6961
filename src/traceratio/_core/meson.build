subdir('native')

# SciPy 1.18 and later declare their BLAS integer, which may be 64-bit; before that it is int.
wide_integers = run_command(
  py,
  '-c',
  '''import importlib.resources, re
header = (importlib.resources.files("scipy") / "linalg" / "cython_blas.pxd").read_text()
print(bool(re.search("ctypedef .*64.* blas_int", header)))''',
  check: true,
).stdout().strip() == 'True'
configure_file(
  input: 'blas_int.pxi.in',
  output: 'blas_int.pxi',
  configuration: {'TYPE': wide_integers ? 'int64_t' : 'int'},
)

cython = meson.get_compiler('cython')
directives = [
  '-Xboundscheck=False,wraparound=False,cdivision=True,initializedcheck=False',
  # Plain built-in functions are less code, and quicker to call under the limited API.
  '-Xbinding=False,auto_pickle=False',
  # Threads share no mutable state here: see _runtime/threads.py.
  '-Xfreethreading_compatible=True',
]
extension = {
  'c_args': ['-DCYTHON_CCOMPLEX=0'],
  'limited_api': '3.11',
  'install': true,
  'subdir': 'traceratio/_core',
}

# Cython's own support code, mostly for memoryviews, which each module would otherwise repeat.
utility = custom_target(
  output: '_cyutility.c',
  command: [cython.cmd_array(), '-3', directives, '--generate-shared=@OUTPUT@'],
)
py.extension_module('_cyutility', utility, kwargs: extension)

modules = {
  '.': ['kernels', 'linalg', 'slabs', 'override'],
  'products': ['sweeps', 'symmetric', 'conjugate_gradients'],
  'subspace': ['space', 'projected', 'eigen', 'canonical'],
  'sparse': ['csr', 'chebyshev', 'fill', 'ldl'],
  'scoring': ['margins', 'calibration', 'left_out', 'ratio_path', 'stacks'],
}
foreach folder, names : modules
  subdir = folder == '.' ? 'traceratio/_core' : 'traceratio/_core' / folder
  foreach name : names
    py.extension_module(
      name,
      folder / name + '.pyx',
      cython_args: [
        directives,
        '-I' + meson.current_build_dir(),
        '--shared=traceratio._core._cyutility',
      ],
      link_with: native,
      dependencies: dependency('threads'),
      kwargs: extension + {'subdir': subdir},
    )
    py.install_sources(folder / name + '.pyi', subdir: subdir)
  endforeach
  py.install_sources(folder / '__init__.py', subdir: subdir)
endforeach
