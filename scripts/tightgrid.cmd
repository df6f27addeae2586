@echo off
rem Run tightgrid from this checkout, installing it first if need be.
python "%~dp0setup" || exit /b 1
"%~dp0..\.venv\Scripts\tightgrid.exe" %*
