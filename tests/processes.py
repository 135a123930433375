"""Processes that have imported torchpolar and done nothing else. They share that one slow import."""

import logging
import multiprocessing
import sys

import torch

FRESH = multiprocessing.get_context("forkserver")
FRESH.set_forkserver_preload(["torchpolar"])


def loaded_modules():
    return set(sys.modules)


def run_dask_worker(arguments):
    from distributed.cli.dask_worker import main

    torch.set_num_threads(1)
    logging.disable()
    main(arguments)
