//! Compares the public API with its listing, so that a change to it is seen in review.
//!
//! `YIELDSTORE_RECORD=1` writes the listing anew. A line may be added, and none may go.

use std::{collections::BTreeSet, fs, path::Path};

use syn::{Attribute, Fields, ImplItem, Item, TraitItem, Visibility, parse_quote};

/// The macros that implement a public trait.
const PUBLIC_IMPLS: [&str; 2] = ["key_ranges", "tuple_prefixes"];

fn is_public(visibility: &Visibility) -> bool {
    matches!(visibility, Visibility::Public(_))
}

fn keep_promises(attributes: &mut Vec<Attribute>) {
    attributes.retain(|it| {
        ["derive", "non_exhaustive", "cfg"].iter().any(|name| it.path().is_ident(name))
    });
}

fn line(item: Item) -> String {
    let text =
        prettyplease::unparse(&syn::File { shebang: None, attrs: Vec::new(), items: vec![item] });
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    text.replace("( ", "(").replace(", )", ")").replace(", }", " }")
}

/// Whether users can see an impl: it names something that is exported, and nothing that is sealed.
fn is_visible(block: &syn::ItemImpl, exported: &[String]) -> bool {
    let head = line(Item::Impl(syn::ItemImpl { items: Vec::new(), ..block.clone() }));
    !head.contains("sealed::") && words(&head).any(|word| exported.iter().any(|it| it == word))
}

/// The names and paths in `text`.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let is_separator = |letter: char| !letter.is_alphanumeric() && !"_:".contains(letter);
    text.split(is_separator).filter(|word| !word.is_empty())
}

/// One line for each member, so that adding a member adds a line and changes none.
fn lines(mut item: Item, exported: &[String]) -> Vec<String> {
    match &mut item {
        Item::Use(it) if is_public(&it.vis) => Vec::new(),
        Item::Const(it) if is_public(&it.vis) => {
            (it.attrs, *it.expr) = (Vec::new(), parse_quote!(_));
            vec![line(item)]
        }
        Item::Type(it) if is_public(&it.vis) => {
            keep_promises(&mut it.attrs);
            vec![line(item)]
        }
        Item::Trait(it) if is_public(&it.vis) => {
            for member in &mut it.items {
                match member {
                    TraitItem::Const(constant) => constant.attrs.clear(),
                    TraitItem::Fn(method) => (method.attrs, method.default) = (Vec::new(), None),
                    _ => {}
                }
            }
            keep_promises(&mut it.attrs);
            vec![line(item)]
        }
        Item::Fn(it) if is_public(&it.vis) => {
            (it.attrs, *it.block) = (Vec::new(), parse_quote!({}));
            vec![line(item)]
        }
        Item::Macro(it) if PUBLIC_IMPLS.iter().any(|name| it.mac.path.is_ident(name)) => {
            vec![line(item)]
        }
        Item::Struct(it) if is_public(&it.vis) => {
            keep_promises(&mut it.attrs);
            let (name, fields) =
                (it.ident.clone(), std::mem::replace(&mut it.fields, Fields::Unit));
            let fields = fields.into_iter().filter(|field| is_public(&field.vis)).map(|field| {
                let (ident, ty) = (field.ident, field.ty);
                line(parse_quote!(struct #name { pub #ident: #ty }))
            });
            fields.chain([line(item)]).collect()
        }
        Item::Enum(it) if is_public(&it.vis) => {
            keep_promises(&mut it.attrs);
            let (name, variants) = (it.ident.clone(), std::mem::take(&mut it.variants));
            let variants = variants.into_iter().map(|mut variant| {
                keep_promises(&mut variant.attrs);
                variant.fields.iter_mut().for_each(|field| field.attrs.clear());
                line(parse_quote!(enum #name { #variant }))
            });
            variants.chain([line(item)]).collect()
        }
        Item::Impl(it) if !is_visible(it, exported) => Vec::new(),
        Item::Impl(it) if it.trait_.is_some() => {
            it.attrs.retain(|attribute| !attribute.path().is_ident("doc"));
            it.items.retain(|member| matches!(member, ImplItem::Type(_)));
            vec![line(item)]
        }
        Item::Impl(it) => {
            let (members, block) = (std::mem::take(&mut it.items), it.clone());
            let method = |member| match member {
                ImplItem::Fn(mut method) if is_public(&method.vis) => {
                    (method.attrs, method.block) = (Vec::new(), parse_quote!({}));
                    Some(line(Item::Impl(syn::ItemImpl {
                        items: vec![method.into()],
                        ..block.clone()
                    })))
                }
                _ => None,
            };
            members.into_iter().filter_map(method).collect()
        }
        _ => Vec::new(),
    }
}

/// The names that `lib.rs` exports.
fn exports(root: &Path) -> Vec<String> {
    let text = fs::read_to_string(root.join("src/lib.rs")).unwrap();
    let uses = text
        .split(';')
        .filter_map(|statement| statement.split_once("pub use ")?.1.split_once("::"));
    uses.flat_map(|(_, names)| words(names)).map(str::to_owned).collect()
}

/// The top-level items of every source file at or below `path`.
fn items(path: &Path) -> Vec<Item> {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().flat_map(|it| items(&it.unwrap().path())).collect();
    }
    syn::parse_file(&fs::read_to_string(path).unwrap()).unwrap().items
}

#[test]
fn the_public_api_is_as_listed() {
    const { assert!(yieldstore::MAX_KEY_LEN >= 1000 && yieldstore::MAX_VALUE_LEN >= 1 << 30) };
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let exported = exports(root);
    let mut found: BTreeSet<_> = exported.iter().map(|name| format!("pub use {name};")).collect();
    for entry in fs::read_dir(root.join("src")).unwrap().map(Result::unwrap) {
        let module = if entry.file_name() == "blocking" { "blocking: " } else { "" };
        let visible = [&exported[..], &["Iter".into()]].concat();
        let own = items(&entry.path()).into_iter().flat_map(|item| lines(item, &visible));
        found.extend(own.map(|line| format!("{module}{line}")));
    }
    let path = root.join("tests/release/api.txt");
    if std::env::var_os("YIELDSTORE_RECORD").is_some() {
        fs::write(&path, found.iter().flat_map(|line| [line, "\n"]).collect::<String>()).unwrap();
    }
    let listed: BTreeSet<_> =
        fs::read_to_string(path).unwrap().lines().map(str::to_owned).collect();
    let (gone, new) = (&listed - &found, &found - &listed);
    assert!(gone.is_empty(), "programs may rely on these, which are gone: {gone:#?}");
    assert!(new.is_empty(), "run this test with YIELDSTORE_RECORD=1 to list these: {new:#?}");
}
