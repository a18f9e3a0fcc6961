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

modules = ['kernels', 'linalg', 'eigen', 'projected', 'space', 'canonical', 'sweeps']
modules += ['symmetric', 'margins', 'calibration', 'left_out', 'ratio_path', 'conjugate_gradients']
foreach name : modules
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: [
      '-I' + meson.current_build_dir(),
      '-Xboundscheck=False,wraparound=False,cdivision=True,initializedcheck=False',
    ],
    c_args: ['-DCYTHON_CCOMPLEX=0'],
    link_with: native,
    dependencies: dependency('threads'),
    install: true,
    subdir: 'traceratio/_core',
  )
  py.install_sources(name + '.pyi', subdir: 'traceratio/_core')
endforeach
py.install_sources('__init__.py', subdir: 'traceratio/_core')
