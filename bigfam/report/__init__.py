"""Present the results of a run: the lines printed in the terminal, the HTML reports, and figures as image files.

Nothing here reads genotypes. The report of `pca` is made from a `Model`, the run's arrays and summary, and any labels
of the samples. So `bigfam report` can repeat it from the saved model.

Text
    wording             the summary lines for the terminal, the log and the reports
    recommendation      which components to use as covariates, and the warnings about the others
    similarity          the assignment of samples to labelled groups
    manuscript          a methods paragraph with references
    relatives_sections  the reports' answers and tables on relatives, pedigree, sex and sample checks
What is known of each sample
    sample_facts        for `pca` and `relate`: the groups, flags, sex and relatives, and the ways to colour by them
    projected_samples   the same for `project`
Figures, as plain data
    figures             the `Figure` type, and the figures made of lines and bars
    clouds              the types for scatter plots, and the ways to colour their points
    sample_figures      the scatter plots of samples and of pairs
    family_drawing      the layout of a family whose pedigree is contradicted
Output
    page                the reports of `pca` and `relate`
    projection          the report of `project`
    html                fills in a Jinja template from assets/
    page_data           compresses the figures for a report, where assets/page.js and assets/plot.js draw them
    export              draws the same figures with matplotlib, for --figures
    run_summary         the content of PREFIX.summary.json
    multiqc             the sections that --multiqc writes
"""
