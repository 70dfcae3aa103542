//! The manual's recipes that upload, with each of their steps broken in turn.

use super::*;
use crate::support::process::{Finished, finish};

/// Shell functions that make the step with the number in `$BROKEN` fail, as that program fails in real life. They count
/// in a file, because a step may run in a subshell.
const BREAK_ONE_STEP: &str = r#"
: > steps
is_broken() { echo >> steps; [ "$(wc -l < steps)" = "$BROKEN" ]; }
tar() { if is_broken; then command tar "$@" unreadable; else command tar "$@"; fi; }
gzip() { if is_broken; then command gzip "$@" | head -c 20; return 137; else command gzip "$@"; fi; }
curl() { if is_broken; then return 56; else command curl "$@"; fi; }
jq() { if is_broken; then return 5; else command jq "$@"; fi; }
"#;

fn write_sources(setup: &Setup) {
    std::fs::create_dir(setup.path("dailies")).unwrap();
    setup.write("dailies/a.mov", "frames");
    setup.write("cut.mov", "more frames");
}

/// Runs it as a person would paste it, in a shell that goes on after an error.
async fn paste(proxy: &Proxy, recipe: &str, broken_step: usize) -> Finished {
    let script = BREAK_ONE_STEP.to_owned() + &recipe.replace("localhost:8787", &proxy.origin);
    let mut bash = proxy.setup.command("bash", &["-c", &script]);
    finish(bash.env("BROKEN", broken_step.to_string())).await
}

#[tokio::test]
#[ignore = "needs curl and jq"]
async fn no_recipe_delivers_after_one_of_its_steps_has_failed() {
    let pages = ["docs/files.md", "docs/deliveries.md", "docs/recipes.md"];
    let blocks = pages.iter().flat_map(|page| code_blocks(page, "sh"));
    let recipes: Vec<_> = blocks.filter(|block| block.contains(" -T ")).collect();
    assert_eq!(recipes.len(), 8);
    for recipe in recipes {
        for broken_step in 1.. {
            let (sandbox, proxy) = start().await;
            write_sources(&proxy.setup);
            let finished = paste(&proxy, &recipe, broken_step).await;
            let steps = std::fs::read_to_string(proxy.setup.path("steps"))
                .unwrap()
                .len();
            let outcome = (
                finished.code == Some(0),
                sandbox.stat("packages_finalized").await,
            );
            if broken_step > steps {
                assert_eq!(outcome, (true, 1), "{recipe}{}", finished.stderr);
                break;
            }
            assert_eq!(outcome, (false, 0), "step {broken_step} of {recipe}");
        }
    }
}

#[tokio::test]
#[ignore = "needs curl and jq"]
async fn the_api_recipe_mails_nobody_after_its_upload_was_cut() {
    let (sandbox, proxy) = start().await;
    write_sources(&proxy.setup);
    sandbox
        .fault(json!({ "path": "/_storage/", "drop": "before", "times": 1000 }))
        .await;
    let blocks = code_blocks("docs/recipes.md", "sh");
    let mailing: Vec<_> = blocks
        .into_iter()
        .filter(|block| block.contains("@example.com\""))
        .collect();
    assert_eq!(mailing.len(), 2);
    assert_ne!(paste(&proxy, &mailing.concat(), 0).await.code, Some(0));
    assert_eq!(sandbox.stat("packages_created").await, 1);
    assert_eq!(sandbox.mails().await.len(), 0);
}

#[tokio::test]
#[ignore = "needs bsdtar, curl and pwsh"]
async fn the_powershell_recipe_uploads_nothing_after_tar_has_failed() {
    let (sandbox, proxy) = start().await;
    // With no folder `dailies`, tar fails and still writes a valid archive.
    let recipe = code_blocks("docs/files.md", "powershell").concat();
    super::tools::powershell(&proxy, &recipe).await;
    assert!(std::fs::exists(proxy.setup.path("dailies.tar")).unwrap());
    assert_eq!(sandbox.stat("packages_created").await, 0);
}
