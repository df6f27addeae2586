@echo off
rem Run the tests, installing what they need first.
setlocal
cd /d "%~dp0.."
python scripts\setup test || exit /b 1
set OMP_NUM_THREADS=1
set PYTHONUTF8=1
.venv\Scripts\python.exe -m pytest -q -rs -n 2 --dist worksteal --continue-on-collection-errors %*
